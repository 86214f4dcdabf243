//! Loom models of the machines, the sleep queue and the futex back end, as they ship.
//!
//! Loom fails a model if a thread stays asleep, or if two accesses to a cell are not ordered.

mod condvar;
mod mutex;
mod read_mostly;
mod rwlock;

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use loom::cell::Cell;

use super::{Access, Machine, Progress, Step, Watch};
use crate::sys::{Deadline, Timeout, model};

/// The tick of a clock that stands still, so that no waiter ever starves.
const FROZEN: Duration = Duration::ZERO;
/// The tick of a clock so fast that every waiter that loses one race is starving.
const RACING: Duration = Duration::from_millis(2);
/// This timeout is long enough not to pass before the thread sleeps.
const TIMEOUT: Timeout = Timeout::For(Duration::from_secs(1));

/// Explores `scenario` with and without spinning, and returns the steps that any execution took.
fn explore(
    tick: Duration,
    preemptions: usize,
    scenario: impl Fn(&Steps) + Send + Sync + Copy + 'static,
) -> Steps {
    explore_within(tick, [(false, preemptions), (true, preemptions)], scenario)
}

/// Like [`explore`], with one search for each entry of `bounds`. An entry says whether threads
/// spin, and how often they may be preempted.
fn explore_within(
    tick: Duration,
    bounds: [(bool, usize); 2],
    scenario: impl Fn(&Steps) + Send + Sync + Copy + 'static,
) -> Steps {
    let steps = Steps::default();
    for (spins, preemptions) in bounds {
        let mut builder = loom::model::Builder::new();
        builder.preemption_bound = builder.preemption_bound.or(Some(preemptions));
        builder.max_branches = 10_000;
        let steps = steps.clone();
        builder.check(move || {
            model::reset(tick, spins);
            scenario(&steps);
        });
    }
    steps
}

/// A set of steps. It uses std's atomic, so that loom does not explore accesses to it.
#[derive(Clone, Default)]
struct Steps(Arc<AtomicU32>);

impl Steps {
    fn has(&self, step: Step) -> bool {
        self.0.load(Relaxed) & 1 << step as u32 != 0
    }
}

impl Watch for Steps {
    fn step(&mut self, step: Step) {
        self.0.fetch_or(1 << step as u32, Relaxed);
    }

    fn limit(&self, deadline: Deadline) -> Deadline {
        deadline
    }
}

/// A machine, the data that it guards, and a record of the steps taken on it.
struct Guarded<M> {
    machine: M,
    data: Cell<u32>,
    steps: Steps,
}

impl<M: Machine + 'static> Guarded<M> {
    fn new(steps: &Steps, is_idle: fn(&M) -> bool) -> &'static Self {
        let this = Box::leak(Box::new(Self {
            machine: M::UNLOCKED,
            data: Cell::new(0),
            steps: steps.clone(),
        }));
        // This also creates the machine's atomics, on the model's first thread.
        assert!(is_idle(&this.machine));
        this
    }

    fn acquire_watched(&self, access: Access, timeout: Timeout, watch: &mut impl Watch) -> bool {
        match self.machine.acquire_fast(access) {
            Progress::Acquired => true,
            progress => self.machine.acquire_slow(access, progress, timeout.start(), watch),
        }
    }

    fn acquire(&self, access: Access, timeout: Timeout) -> bool {
        self.acquire_watched(access, timeout, &mut self.steps.clone())
    }

    fn increment(&self) {
        self.data.set(self.data.get() + 1);
    }

    /// Runs one whole critical section. Returns how often it changed the data.
    fn visit(&self, access: Access, timeout: Timeout) -> u32 {
        if !self.acquire(access, timeout) {
            return 0;
        }
        let writes = access == Access::Write;
        if writes {
            self.increment()
        } else {
            _ = self.data.get()
        }
        self.machine.release(access);
        writes.into()
    }

    fn spawn_visit(
        &'static self,
        access: Access,
        timeout: Timeout,
    ) -> loom::thread::JoinHandle<u32> {
        loom::thread::spawn(move || self.visit(access, timeout))
    }
}

fn joined(threads: impl IntoIterator<Item = loom::thread::JoinHandle<u32>>) -> u32 {
    threads.into_iter().map(|thread| thread.join().unwrap()).sum()
}
