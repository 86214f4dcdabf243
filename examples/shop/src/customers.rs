//! The load: a few customers, each of whom looks at some prices, buys, and comes back.

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::timeout;

const CUSTOMERS: u32 = 8;
const LENGTH: Duration = Duration::from_secs(3);
/// The most requests of one customer.
const MOST_REQUESTS: u32 = 100_000;

/// Returns the requests a second.
pub async fn visit(shop: SocketAddr) -> io::Result<f64> {
    let start = Instant::now();
    let customers: JoinSet<_> =
        (0..CUSTOMERS).map(|number| customer(shop, number, start)).collect();
    let requests: io::Result<u32> =
        timeout(10 * LENGTH, customers.join_all()).await?.into_iter().sum();
    Ok(f64::from(requests?) / start.elapsed().as_secs_f64())
}

async fn customer(shop: SocketAddr, number: u32, start: Instant) -> io::Result<u32> {
    let mut stream = BufReader::new(TcpStream::connect(shop).await?);
    let mut requests = 0;
    while requests < MOST_REQUESTS && start.elapsed() < LENGTH {
        let action = if requests % 4 == 3 { "buy" } else { "price" };
        get(&mut stream, &format!("/{action}/{}", (requests + number) % 100)).await?;
        requests += 1;
    }
    Ok(requests)
}

async fn get(stream: &mut BufReader<TcpStream>, path: &str) -> io::Result<()> {
    stream.write_all(format!("GET {path} HTTP/1.1\r\nhost: localhost\r\n\r\n").as_bytes()).await?;
    let (mut line, mut length) = (String::new(), 0);
    while line != "\r\n" {
        line.clear();
        if stream.read_line(&mut line).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        if let Some(number) = line.strip_prefix("content-length:") {
            length = number.trim().parse().map_err(io::Error::other)?;
        }
    }
    stream.read_exact(&mut vec![0; length]).await.map(drop)
}
