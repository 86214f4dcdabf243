//! A server with bounds on what clients can cost.

use std::convert::Infallible;
use std::io::{self, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::time::Duration;

use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::runtime::{self, Runtime};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use super::routes::{Response, respond};
use super::source::Source;

const MAX_CONNECTIONS: usize = 32;
const MAX_HEAD_SIZE: usize = 16 << 10;
const HEAD_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a client has to read its answer, once that is ready.
const BODY_TIMEOUT: Duration = Duration::from_secs(30);
const BUSY: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\ncontent-length: 21\r\n\r\ntoo many connections\n";

/// Dropping this stops the server.
pub type Stop = oneshot::Sender<()>;
/// Its other end.
pub type Stopped = oneshot::Receiver<()>;

/// The two ends by which a server is stopped.
pub fn stopper() -> (Stop, Stopped) {
    oneshot::channel()
}

/// Serves on the calling thread until it is stopped. Each further thread first calls `on_thread_start`.
/// `kept` is dropped just before the listener is.
pub fn run(
    listener: TcpListener,
    source: Arc<dyn Source>,
    on_thread_start: fn(),
    stopped: Stopped,
    kept: impl Sized,
) -> io::Result<()> {
    listener.set_nonblocking(true)?;
    let runtime = new_runtime(on_thread_start)?;
    let listener = runtime.block_on(async { tokio::net::TcpListener::from_std(listener) })?;
    runtime.spawn(accept(listener, source));
    let _ = runtime.block_on(stopped);
    drop(kept);
    runtime.shutdown_background();
    Ok(())
}

fn new_runtime(on_thread_start: fn()) -> io::Result<Runtime> {
    runtime::Builder::new_current_thread()
        .enable_io()
        .enable_time()
        .max_blocking_threads(MAX_CONNECTIONS)
        .thread_name("gomutex-http")
        .on_thread_start(on_thread_start)
        .build()
}

async fn accept(listener: tokio::net::TcpListener, source: Arc<dyn Source>) {
    let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // The process is most likely out of file descriptors. Trying again at once would only spin.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        match permits.clone().try_acquire_owned() {
            Ok(permit) => drop(tokio::spawn(serve_connection(stream, source.clone(), permit))),
            // A new socket's buffer has room for this, so it does not block.
            Err(_) => drop(stream.into_std().and_then(|mut stream| stream.write_all(BUSY))),
        }
    }
}

struct Client {
    stream: TcpStream,
    _permit: OwnedSemaphorePermit,
}

impl Client {
    fn has_hung_up(&self) -> bool {
        self.stream
            .peek(&mut [0])
            .map_or_else(|error| error.kind() != io::ErrorKind::WouldBlock, |count| count == 0)
    }
}

async fn serve_connection(
    stream: tokio::net::TcpStream,
    source: Arc<dyn Source>,
    permit: OwnedSemaphorePermit,
) {
    // The work runs on another thread, and looks through a handle of its own whether the client is still there.
    let with_twin =
        |stream: TcpStream| Ok((stream.try_clone()?, tokio::net::TcpStream::from_std(stream)?));
    let Ok((twin, stream)) = stream.into_std().and_then(with_twin) else { return };
    let client = Arc::new(Client { stream: twin, _permit: permit });
    // The connection runs as a task of its own. This task aborts it if the client reads too slowly.
    let (ready, mut answered) = tokio::sync::mpsc::channel(1);
    let service = service_fn(move |request| {
        let (source, client, ready) = (source.clone(), client.clone(), ready.clone());
        async move {
            let response = answer(request, source, client).await;
            let _ = ready.try_send(());
            Ok::<_, Infallible>(response)
        }
    });
    let mut connection = tokio::spawn(
        http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(HEAD_TIMEOUT)
            .max_buf_size(MAX_HEAD_SIZE)
            .keep_alive(false)
            .half_close(true)
            .serve_connection(TokioIo::new(stream), service),
    );
    answered.recv().await;
    if tokio::time::timeout(BODY_TIMEOUT, &mut connection).await.is_err() {
        connection.abort();
    }
}

async fn answer(
    request: Request<Incoming>,
    source: Arc<dyn Source>,
    client: Arc<Client>,
) -> hyper::Response<Full<Bytes>> {
    let response = if matches!(*request.method(), Method::GET | Method::HEAD) {
        let target =
            request.uri().path_and_query().map_or("/", |target| target.as_str()).to_owned();
        // The work keeps the permit, so a client that hangs up cannot queue more of it.
        let work = move || respond(&*source, &target, &|| client.has_hung_up());
        tokio::task::spawn_blocking(work)
            .await
            .unwrap_or_else(|_| Response::refusal(500, "the profiler failed"))
    } else {
        Response::refusal(405, "only GET is supported")
    };
    let mut reply = hyper::Response::builder()
        .status(response.status)
        .header("content-type", response.content_type)
        .header("x-content-type-options", "nosniff");
    if response.status >= 400 {
        // `x-go-pprof` makes `go tool pprof` show the reason.
        reply = reply.header("x-go-pprof", "1").header("allow", "GET, HEAD");
    }
    reply.body(Full::new(response.body.into())).unwrap_or_default()
}
