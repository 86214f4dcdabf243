//! Critical sections shaped like those of programs.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, HashMap};
use std::hint::black_box;
use std::io::Write;

use super::{loads, mutexes};
use crate::Options;
use crate::grid::Grid;
use crate::harness::{self, Alone, Load, Measurement, Worker};
use crate::locks::Lock;
use crate::table::time;

pub const WORK: &[(u32, u32)] = &[(0, 300), (0, 3000)];

const KEYS: u64 = 20_000;

/// Shared data, and one operation on it.
pub trait Program: Default + Send + Sync {
    fn step(&mut self, worker: &mut Worker);
}

/// Look-ups, and a new value of 256 bytes for one in ten.
#[derive(Default)]
pub struct Cache(HashMap<u64, Vec<u8>>);

impl Program for Cache {
    fn step(&mut self, worker: &mut Worker) {
        let key = worker.random(KEYS);
        if worker.random(10) == 0 {
            self.0.insert(key, vec![1; 256]);
        }
        black_box(self.0.get(&key).cloned());
    }
}

/// An insertion or a removal, and a scan of twenty entries.
#[derive(Default)]
pub struct Index(BTreeMap<u64, u64>);

impl Program for Index {
    fn step(&mut self, worker: &mut Worker) {
        let key = worker.random(KEYS);
        if self.0.remove(&key).is_none() {
            self.0.insert(key, key);
        }
        black_box(self.0.range(key..).take(20).map(|(_, value)| value).sum::<u64>());
    }
}

/// The earliest of a thousand timers fires and is set again.
#[derive(Default)]
pub struct Timers(BinaryHeap<Reverse<u64>>);

impl Program for Timers {
    fn step(&mut self, worker: &mut Worker) {
        let due = if self.0.len() < 1000 { None } else { self.0.pop() };
        self.0.push(Reverse(due.map_or(0, |due| due.0) + worker.random(KEYS)));
    }
}

/// A formatted line. Every 64 KiB are flushed under the lock, which computes for about 100 µs.
#[derive(Default)]
pub struct Log(Vec<u8>);

impl Program for Log {
    fn step(&mut self, worker: &mut Worker) {
        let request = worker.random(KEYS);
        writeln!(self.0, "worker {} answered request {request} with status 200", worker.index)
            .expect("a vector takes any write");
        if self.0.len() > 64 << 10 {
            worker.work(80_000);
            self.0.clear();
        }
    }
}

pub fn measure<P: Program, L: Lock<P>>(load: Load) -> Measurement {
    let lock = Alone(L::new());
    let operation = |worker: &mut Worker| {
        lock.0.write(|program| {
            worker.entered();
            program.step(worker);
        });
    };
    harness::run(load, operation, || {}).0
}

fn print<P: Program + 'static>(name: &str, options: &Options) {
    let loads = loads(options, WORK, &[2, 16]);
    let grid = Grid::run(options, mutexes!(peers: measure<P> of P), loads).with_waits();
    grid.print_rates(name);
    grid.print(&format!("{name}: p99.9 wait"), |_, result| time(result.rare_wait));
    grid.print_summary(name);
}

pub fn run(options: &Options) -> anyhow::Result<()> {
    print::<Cache>("A cache", options);
    print::<Index>("An ordered index", options);
    print::<Timers>("A timer heap", options);
    print::<Log>("A log buffer", options);
    Ok(())
}
