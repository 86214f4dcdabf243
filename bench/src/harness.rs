//! One run: some threads repeating an operation for a while.

use std::fmt;
use std::hint::black_box;
use std::str::FromStr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicUsize};
use std::thread;
use std::time::{Duration, Instant};

use cpu_time::ProcessTime;

/// The work inside and outside the lock, in steps of about a nanosecond.
#[derive(Clone, Copy, PartialEq)]
pub struct Work {
    pub inside: u32,
    pub outside: u32,
}

impl fmt::Display for Work {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.inside, self.outside)
    }
}

impl FromStr for Work {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = |(inside, outside): (&str, &str)| {
            Some(Self { inside: inside.parse().ok()?, outside: outside.parse().ok()? })
        };
        text.split_once('/').and_then(parse).ok_or("give two numbers, as in 50/200")
    }
}

/// What one run does.
#[derive(Clone, Copy)]
pub struct Load {
    pub threads: usize,
    pub work: Work,
    /// Of operations on a reader-writer lock or a map, how many in a thousand write.
    pub writes: u64,
    /// How many locks the operations are spread over, or how many items fit in a queue.
    pub locks: usize,
    /// Whether one thread holds the lock for 5 ms, just before measuring starts.
    pub stall: bool,
    /// Whether to time each wait. That slows the run, so throughput comes from other runs.
    pub timed: bool,
    pub length: Duration,
}

impl Load {
    pub fn new(threads: usize, work: Work, length: Duration) -> Self {
        Self { threads, work, writes: 1000, locks: 1, stall: false, timed: false, length }
    }
}

#[derive(Clone, Copy, Default)]
pub struct Measurement {
    /// Operations a second.
    pub rate: f64,
    /// Nanoseconds of processor time for each operation.
    pub cpu: f64,
    /// The least and most operations of any thread.
    pub least: f64,
    pub most: f64,
    /// The median, 99th percentile and longest wait in nanoseconds, if the run was timed.
    pub waits: [f64; 3],
    /// The 99.9th percentile.
    pub rare_wait: f64,
}

/// Keeps a value on cache lines of its own.
#[derive(Default)]
#[repr(align(128))]
pub struct Alone<T>(pub T);

/// One thread's state.
pub struct Worker {
    pub index: usize,
    /// Updates made, to check against what the locks' data says.
    pub updates: u64,
    value: u64,
    random: u64,
    asked: Option<Instant>,
    waits: Vec<u32>,
}

impl Worker {
    pub fn new(index: usize) -> Self {
        Self {
            index,
            updates: 0,
            value: 1,
            random: index as u64 * 0x9e37_79b9,
            asked: None,
            waits: Vec::new(),
        }
    }

    /// Does the work: a chain of multiplications, each of which depends on the one before.
    #[inline]
    pub fn work(&mut self, steps: u32) {
        // Never inlined, so that every lock is measured around the very same code.
        #[inline(never)]
        fn chain(value: u64, steps: u32) -> u64 {
            (0..steps).fold(value, |value, step| {
                value.wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ u64::from(step)
            })
        }
        if steps != 0 {
            self.value = black_box(chain(black_box(self.value), steps));
        }
    }

    #[inline]
    pub fn random(&mut self, bound: u64) -> u64 {
        self.random = self.random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        ((self.random >> 32) * bound) >> 32
    }

    /// Ends the timing of a wait. Call it first thing inside the lock.
    #[inline]
    pub fn entered(&mut self) {
        if let Some(asked) = self.asked {
            self.waits.push(asked.elapsed().as_nanos().try_into().unwrap_or(u32::MAX));
        }
    }
}

const STARTING: u8 = 0;
const WARMING_UP: u8 = 1;
const MEASURING: u8 = 2;
const DONE: u8 = 3;

/// Repeats `operation` on each thread. `stall` runs once before measuring, if the load says so.
/// Returns the measurement, and the number of updates that the threads made in all.
pub fn run(
    load: Load,
    operation: impl Fn(&mut Worker) + Sync,
    stall: impl FnOnce(),
) -> (Measurement, u64) {
    run_and_close(load, operation, stall, || {})
}

/// Like [`run`], with `close` called after measuring, to release threads that are blocked.
pub fn run_and_close(
    load: Load,
    operation: impl Fn(&mut Worker) + Sync,
    stall: impl FnOnce(),
    close: impl FnOnce(),
) -> (Measurement, u64) {
    let (phase, ready) = (Alone(AtomicU8::new(STARTING)), AtomicUsize::new(0));
    let work = |index| {
        let mut worker = Worker::new(index);
        ready.fetch_add(1, Relaxed);
        // This is not a `Barrier`, because the first threads to leave one would take the cores from
        // those that have yet to leave it.
        while phase.0.load(Relaxed) == STARTING {
            thread::yield_now();
        }
        let operations = [WARMING_UP, MEASURING].map(|during| {
            worker.waits.clear();
            let mut operations = 0_u64;
            while phase.0.load(Relaxed) == during {
                if load.timed {
                    worker.asked = Some(Instant::now());
                }
                operation(&mut worker);
                worker.work(load.work.outside);
                operations += 1;
            }
            operations
        });
        (operations[1], worker)
    };

    thread::scope(|scope| {
        let threads: Vec<_> =
            (0..load.threads).map(|index| scope.spawn(move || work(index))).collect();
        while ready.load(Relaxed) < load.threads {
            thread::yield_now();
        }
        phase.0.store(WARMING_UP, Relaxed);
        thread::sleep(load.length / 5);
        if load.stall {
            stall();
        }
        let (cpu, start) = (ProcessTime::now(), Instant::now());
        phase.0.store(MEASURING, Relaxed);
        thread::sleep(load.length);
        phase.0.store(DONE, Relaxed);
        let (elapsed, cpu) = (start.elapsed(), cpu.elapsed());
        close();

        let (counts, workers): (Vec<_>, Vec<_>) =
            threads.into_iter().map(|thread| thread.join().expect("no worker panics")).unzip();
        let total = counts.iter().sum::<u64>().max(1) as f64;
        let mut waits: Vec<_> = workers.iter().flat_map(|worker| &worker.waits).copied().collect();
        let measurement = Measurement {
            rate: total / elapsed.as_secs_f64(),
            cpu: cpu.as_nanos() as f64 / total,
            least: counts.iter().copied().min().unwrap_or(0) as f64,
            most: counts.iter().copied().max().unwrap_or(0) as f64,
            rare_wait: permille(&mut waits, 999),
            waits: percentiles(waits),
        };
        (measurement, workers.iter().map(|worker| worker.updates).sum())
    })
}

/// The median, the 99th percentile and the largest.
pub fn percentiles(mut values: Vec<u32>) -> [f64; 3] {
    [500, 990, 1000].map(|rank| permille(&mut values, rank))
}

fn permille(values: &mut [u32], rank: usize) -> f64 {
    let Some(last) = values.len().checked_sub(1) else { return 0.0 };
    f64::from(*values.select_nth_unstable((last * rank).div_ceil(1000)).1)
}
