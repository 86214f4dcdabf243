//! Barging, handoff and starvation mode. A hog holds the lock for 100 µs, over and over, and a
//! second thread asks for it every 100 µs.
//!
//! `cargo run --release --bin policies [seconds for each policy]`

use std::thread;
use std::time::{Duration, Instant};

use gomutex::MutexWith;
use gomutex::policy::{Adaptive, Barging, Go, Handoff, Policy};
use gomutex_examples::{percentile, seconds_argument};

const STEP: Duration = Duration::from_micros(100);

fn contest<P: Policy>(name: &str, length: Duration) {
    let lock = MutexWith::<u64, P>::new(0);
    let start = Instant::now();
    let mut waits = Vec::new();
    thread::scope(|scope| {
        scope.spawn(|| {
            while start.elapsed() < length {
                let mut turns = lock.lock();
                *turns += 1;
                let taken = Instant::now();
                while taken.elapsed() < STEP {}
            }
        });
        while start.elapsed() < length {
            thread::sleep(STEP);
            let asked = Instant::now();
            drop(lock.lock());
            waits.push(asked.elapsed());
        }
    });
    let [median, p99, longest] = [50, 99, 100].map(|percent| percentile(&mut waits, percent));
    println!(
        "{name:<9} {:>9} {:>9} {median:>10.2?} {p99:>10.2?} {longest:>10.2?}",
        lock.into_inner(),
        waits.len()
    );
}

fn main() {
    let length = seconds_argument(2.0);
    println!("{:<9} {:>19} {:>32}", "", "acquisitions", "the other's wait");
    println!(
        "{:<9} {:>9} {:>9} {:>10} {:>10} {:>10}",
        "policy", "hog", "other", "median", "p99", "longest"
    );
    contest::<Barging>("Barging", length);
    contest::<Handoff>("Handoff", length);
    contest::<Go>("Go", length);
    contest::<Adaptive>("Adaptive", length);
}
