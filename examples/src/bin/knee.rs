//! The knee. An HTTP service that holds one lock for 10 ms per request is calm below 100 requests a
//! second, and drowns above. With shards the knee is gone.
//!
//! `cargo run --release --features trace --bin knee [seconds for each rate] [one rate]`
//!
//! With one rate only the plain lock is run, which shows its headroom:
//! `cargo xtask mutex-profile --holds --features trace --bin knee -- 2 50`
//!
//! Server and client are both in this program, and talk over loopback.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::num::NonZeroU32;
use std::thread;
use std::time::{Duration, Instant};

use gomutex::contended;
use gomutex::trace::Recording;
use gomutex::trace::text::Readable;
use gomutex_examples::{percentile, seconds_argument};

const HOLD: Duration = Duration::from_millis(10);
const RATES: [u32; 4] = [50, 90, 120, 150];
/// The most requests at one rate. Each has a thread at either end.
const MOST_REQUESTS: u32 = 1000;
const TIMEOUT: Duration = Duration::from_secs(30);

#[contended]
fn charge(_user: u32) {
    thread::sleep(HOLD); // stands for a call to a database
}

#[contended(shards = 64, key = user)]
fn charge_sharded(user: u32) {
    thread::sleep(HOLD);
}

fn answer(mut stream: &TcpStream, handler: fn(u32)) -> io::Result<()> {
    stream.set_read_timeout(Some(TIMEOUT))?;
    let mut lines = BufReader::new(stream.take(4096)).lines().map_while(Result::ok);
    let user = lines
        .next()
        .and_then(|line| line.strip_prefix("GET /charge/")?.split(' ').next()?.parse().ok());
    lines.find(String::is_empty);
    let status = user.map(handler).map_or("404 Not Found", |()| "200 OK");
    write!(stream, "HTTP/1.1 {status}\r\ncontent-length: 0\r\nconnection: close\r\n\r\n")
}

fn request(server: SocketAddr, user: u32) -> io::Result<()> {
    let mut stream = TcpStream::connect_timeout(&server, TIMEOUT)?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream
        .write_all(format!("GET /charge/{user} HTTP/1.1\r\nhost: localhost\r\n\r\n").as_bytes())?;
    let response = io::read_to_string(stream)?;
    if response.starts_with("HTTP/1.1 200") { Ok(()) } else { Err(io::Error::other(response)) }
}

fn serve(handler: fn(u32)) -> io::Result<SocketAddr> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let address = listener.local_addr()?;
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            thread::spawn(move || answer(&stream, handler));
        }
    });
    Ok(address)
}

/// Sends requests on schedule, whether or not earlier ones have been answered, as real users do.
fn latencies(server: SocketAddr, rate: u32, length: Duration) -> io::Result<Vec<Duration>> {
    let start = Instant::now();
    let send = |user: u32| {
        let due = start + Duration::from_secs(1) * user / rate;
        thread::sleep(due.saturating_duration_since(Instant::now()));
        thread::spawn(move || request(server, user).map(|()| due.elapsed()))
    };
    let count = ((f64::from(rate) * length.as_secs_f64()) as u32).min(MOST_REQUESTS);
    let clients: Vec<_> = (0..count).map(send).collect();
    clients.into_iter().map(|client| client.join().expect("a client does not panic")).collect()
}

fn main() -> io::Result<()> {
    let length = seconds_argument(2.0);
    println!(
        "{:<15} {:>10} {:>9} {:>9} {:>11} {:>6}",
        "lock", "requests/s", "median", "p99", "lock delay", "waits"
    );
    let one_rate = std::env::args().nth(2).map(|rate| rate.parse::<NonZeroU32>());
    let one_rate = one_rate.transpose().map_err(io::Error::other)?;
    let handlers = [("charge", charge as fn(u32)), ("charge_sharded", charge_sharded)];
    for (name, handler) in handlers.into_iter().take(if one_rate.is_some() { 1 } else { 2 }) {
        let server = serve(handler)?;
        for rate in one_rate.map_or(RATES.to_vec(), |rate| vec![rate.get()]) {
            let recording = Recording::start();
            let mut latencies = latencies(server, rate, length)?;
            let profile = recording.finish();
            let [median, p99] =
                [50, 99].map(|percent| Readable(percentile(&mut latencies, percent)));
            println!(
                "{name:<15} {rate:>10} {median:>9} {p99:>9} {:>11} {:>6}",
                Readable(profile.delay()),
                profile.contentions()
            );
        }
    }
    Ok(())
}
