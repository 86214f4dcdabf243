//! A key-value service, apart from its locks. `kv_before` and `kv_after` each add those.

mod protocol;
mod table;

use std::thread;
use std::time::Instant;

pub use protocol::Request;
pub use table::Table;

/// The bytes of values that the service keeps.
pub const CAPACITY: usize = 16 << 20;

/// Settings that every write reads.
#[derive(Debug)]
pub struct Limits {
    /// Longer values are refused.
    pub max_value: usize,
}

/// Totals that workers add to now and then.
#[derive(Debug, Default)]
pub struct Metrics {
    /// Requests answered.
    pub requests: u64,
    /// Those that found or stored a value.
    pub successes: u64,
}

/// The service, as the workers see it.
pub trait Service: Sync {
    /// Answers a request, and says whether it found or stored a value.
    fn handle(&self, request: Request<'_>) -> bool;

    /// Adds a worker's counts to the totals.
    fn publish(&self, requests: u64, successes: u64);
}

/// Has two workers for each core read and answer generated requests, for three seconds or for as
/// many as the program's argument says. Returns the seconds that it took.
pub fn serve(service: &impl Service) -> f64 {
    const BATCH: u64 = 64;
    let workers = 2 * thread::available_parallelism().map_or(2, usize::from).clamp(2, 16);
    let (start, length) = (Instant::now(), crate::seconds_argument(3.0));
    thread::scope(|scope| {
        for seed in 0..workers as u64 {
            scope.spawn(move || {
                let mut client = protocol::Client::new(seed);
                while start.elapsed() < length {
                    let mut successes = 0;
                    for _ in 0..BATCH {
                        let request = Request::parse(client.next_line())
                            .expect("the client writes valid requests");
                        successes += u64::from(service.handle(request));
                    }
                    service.publish(BATCH, successes);
                }
            });
        }
    });
    start.elapsed().as_secs_f64()
}

impl Metrics {
    /// Prints the throughput of a run that took `seconds`.
    pub fn print(&self, seconds: f64) {
        let (rate, share) =
            (self.requests as f64 / seconds, 100 * self.successes / self.requests.max(1));
        println!("{rate:.0} requests a second, {share}% of them successful");
    }
}
