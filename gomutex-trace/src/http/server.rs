//! A server on a thread of its own, with bounds on what clients can cost.

use std::convert::Infallible;
use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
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

use super::{Response, respond};
use crate::{Recording, os, record};

const MAX_CONNECTIONS: usize = 32;
const MAX_HEAD_SIZE: usize = 16 << 10;
const HEAD_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a client has to read its answer, once that is ready.
const BODY_TIMEOUT: Duration = Duration::from_secs(30);
const BUSY: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\ncontent-length: 21\r\n\r\ntoo many connections\n";

/// A running server, with its own recording. Dropping it stops both.
///
/// It takes 32 connections at once and answers more with status 503. A client has 5 s to send a
/// request of at most 16 KiB, and 30 s to read the answer.
#[derive(Debug)]
#[must_use = "the server stops when this is dropped"]
pub struct Server {
    address: SocketAddr,
    _stop: oneshot::Sender<()>,
}

impl Server {
    /// Where the server listens.
    pub fn address(&self) -> SocketAddr {
        self.address
    }
}

/// Starts a server on `port` of the loopback interface.
///
/// # Errors
///
/// If the port cannot be bound, or no thread can be started.
pub fn serve(port: u16) -> io::Result<Server> {
    serve_on((Ipv4Addr::LOCALHOST, port).into())
}

/// Starts a server on any address. Whoever can reach it can read the profiles.
///
/// # Errors
///
/// As for [`serve`].
pub fn serve_on(address: SocketAddr) -> io::Result<Server> {
    let listener = TcpListener::bind(address)?;
    listener.set_nonblocking(true)?;
    let address = listener.local_addr()?;
    let recording = Arc::new(Recording::start());
    let not_inherited = os::close_in_children(&listener);
    let (stop, stopped) = oneshot::channel();
    let run = move || {
        record::mute_this_thread();
        let served = new_runtime().and_then(|runtime| {
            let listener =
                runtime.block_on(async { tokio::net::TcpListener::from_std(listener) })?;
            runtime.spawn(accept(listener, recording));
            let _ = runtime.block_on(stopped);
            drop(not_inherited);
            runtime.shutdown_background();
            Ok(())
        });
        served.unwrap_or_else(|error| os::warn(format_args!("cannot serve on {address}: {error}")));
    };
    os::without_signals(|| std::thread::Builder::new().name("gomutex-http".into()).spawn(run))?;
    Ok(Server { address, _stop: stop })
}

fn new_runtime() -> io::Result<Runtime> {
    runtime::Builder::new_current_thread()
        .enable_io()
        .enable_time()
        .max_blocking_threads(MAX_CONNECTIONS)
        .thread_name("gomutex-http")
        .on_thread_start(record::mute_this_thread)
        .build()
}

async fn accept(listener: tokio::net::TcpListener, recording: Arc<Recording>) {
    let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // The process is most likely out of file descriptors. Trying again at once would only spin.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        match permits.clone().try_acquire_owned() {
            Ok(permit) => {
                drop(tokio::spawn(serve_connection(stream, recording.clone(), Arc::new(permit))))
            }
            // A new socket's buffer has room for this, so it does not block.
            Err(_) => drop(stream.into_std().and_then(|mut stream| stream.write_all(BUSY))),
        }
    }
}

async fn serve_connection(
    stream: tokio::net::TcpStream,
    recording: Arc<Recording>,
    permit: Arc<OwnedSemaphorePermit>,
) {
    // The connection runs as a task of its own. This task aborts it if the client reads too slowly.
    let (ready, mut answered) = tokio::sync::mpsc::channel(1);
    let service = service_fn(move |request| {
        let (recording, permit, ready) = (recording.clone(), permit.clone(), ready.clone());
        async move {
            let response = answer(request, recording, permit).await;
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
    recording: Arc<Recording>,
    permit: Arc<OwnedSemaphorePermit>,
) -> hyper::Response<Full<Bytes>> {
    let response = if matches!(*request.method(), Method::GET | Method::HEAD) {
        let target =
            request.uri().path_and_query().map_or("/", |target| target.as_str()).to_owned();
        // The work keeps the permit, so a client that hangs up cannot queue more of it.
        let work = move || (respond(&recording, &target), permit).0;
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
