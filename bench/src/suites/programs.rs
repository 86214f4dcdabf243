//! Critical sections shaped like those of programs.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, HashMap};
use std::hint::black_box;
use std::io::Write;

use super::{loads, mutexes};
use crate::Options;
use crate::grid::{Contender, Grid, geometric_mean};
use crate::harness::{self, Alone, Load, Measurement, Worker};
use crate::locks::Lock;
use crate::table::{ratio, time};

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

/// The same with a scan of a thousand entries, so that the lock is nearly always held.
#[derive(Default)]
pub struct Scans(Index);

impl Program for Scans {
    fn step(&mut self, worker: &mut Worker) {
        self.0.step(worker);
        let entries = self.0.0.range(worker.random(KEYS)..).take(1000);
        black_box(entries.map(|(_, value)| value).sum::<u64>());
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

pub fn contenders<P: Program + 'static>() -> Vec<Contender> {
    mutexes!(peers: measure<P> of P)
}

/// Runs every program on `loads`.
fn grid(options: &Options, loads: &[(String, Load)]) -> Grid {
    let mut all = Grid::default();
    for (name, contenders) in [
        ("a cache", contenders::<Cache>()),
        ("an ordered index", contenders::<Index>()),
        ("long scans", contenders::<Scans>()),
        ("a timer heap", contenders::<Timers>()),
        ("a log buffer", contenders::<Log>()),
    ] {
        all.append(name, Grid::run(options, contenders, loads.to_vec()));
    }
    all
}

pub fn run(options: &Options) -> anyhow::Result<()> {
    let rates = grid(options, &loads(options, WORK, &[2, 5, 20]));
    rates.print_rates("Programs");
    rates.print_summary("Programs");

    // The longest waits last several time slices, so these runs are longer.
    let timed = |(label, load): (String, Load)| {
        (label, Load { timed: true, length: 3 * load.length, ..load })
    };
    let waits =
        grid(options, &Vec::from_iter(loads(options, WORK, &[5, 20]).into_iter().map(timed)));
    waits.print("Programs: p99.9 / longest wait", |_, result| {
        [result.rare_wait, result.waits[2]].map(time).join(" / ")
    });
    waits.print_ratios("Programs: gomutex's p99.9 wait, as a multiple of each lock's", |run| {
        run.rare_wait
    });
    for (column, contender) in waits.contenders.iter().enumerate().skip(1) {
        let ratios = waits.rows.iter().map(|row| row.ratio(0, column, |run| run.rare_wait));
        println!("\nThe mean against {}: {}", contender.name, ratio(geometric_mean(ratios)));
    }
    Ok(())
}
