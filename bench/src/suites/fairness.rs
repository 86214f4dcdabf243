//! Waiting behind a thread that hogs the lock.

use std::thread;
use std::time::{Duration, Instant};

use super::mutexes;
use crate::Options;
use crate::grid::Grid;
use crate::harness::{Alone, Load, Measurement, Work, percentiles};
use crate::locks::Lock;
use crate::table::time;

const STEP: Duration = Duration::from_micros(100);

/// One thread holds the lock over and over, busy for `work.inside` microseconds each time. The
/// others each ask every 100 µs.
fn behind_a_hog<L: Lock>(load: Load) -> Measurement {
    let (lock, start) = (Alone(L::new()), Instant::now());
    let hold = Duration::from_micros(load.work.inside.into());
    let ask = || {
        let mut waits = Vec::new();
        while start.elapsed() < load.length {
            thread::sleep(STEP);
            let asked = Instant::now();
            waits.push(lock.0.write(|_| asked.elapsed().as_nanos().try_into().unwrap_or(u32::MAX)));
        }
        waits
    };
    let waits: Vec<u32> = thread::scope(|scope| {
        let others: Vec<_> = (1..load.threads).map(|_| scope.spawn(ask)).collect();
        while start.elapsed() < load.length {
            lock.0.write(|_| {
                let taken = Instant::now();
                while taken.elapsed() < hold {}
            });
        }
        others.into_iter().flat_map(|thread| thread.join().expect("no thread panics")).collect()
    });
    Measurement {
        rate: waits.len() as f64 / start.elapsed().as_secs_f64(),
        waits: percentiles(waits),
        ..Measurement::default()
    }
}

pub fn run(options: &Options) -> anyhow::Result<()> {
    let load = |hold: u32, threads: usize| {
        (
            format!("hog of {hold} µs + {}", threads - 1),
            Load::new(threads, Work { inside: hold, outside: 0 }, 5 * options.length()),
        )
    };
    let threads = options.threads_or(&[2, 5, 17, 65]).into_iter().filter(|threads| *threads > 1);
    let loads = [100, 2]
        .into_iter()
        .flat_map(|hold| threads.clone().map(move |threads| load(hold, threads)))
        .collect();
    let grid = Grid::run(options, mutexes!(behind_a_hog), loads);
    for (percentile, name) in ["median", "p99", "longest"].into_iter().enumerate() {
        grid.print(&format!("Behind a hog: the others' {name} wait"), |_, result| {
            time(result.waits[percentile])
        });
    }
    grid.print_ratios("Behind a hog: gomutex's p99, as a multiple of each lock's", |run| {
        run.waits[1]
    });
    grid.print("Behind a hog: the others' acquisitions a second", |_, result| {
        format!("{:.0}", result.rate)
    });
    Ok(())
}
