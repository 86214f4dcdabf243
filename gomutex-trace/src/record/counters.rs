//! The atomic numbers in the store's rows.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use gomutex_profile::assemble::histogram;

use super::site::Acquirer;
use super::table::Entry;
use crate::os::Nanos;
use crate::{HoldStats, Tally, WaitStats};

/// The row of a line that waited for a lock. The row without a key stands for all lines that did not
/// fit in the table.
pub(crate) type Waiter = Entry<Option<Acquirer>, WaiterCounters>;

/// Reads and resets a counter. A zero is not written to, so its cache line stays with its writers.
fn take(counter: &AtomicU64) -> u64 {
    if counter.load(Relaxed) == 0 { 0 } else { counter.swap(0, Relaxed) }
}

#[inline]
pub(super) fn add(counter: &AtomicU64, amount: u64) {
    if amount != 0 {
        counter.fetch_add(amount, Relaxed);
    }
}

#[inline]
fn raise(maximum: &AtomicU64, value: u64) {
    if maximum.load(Relaxed) < value {
        maximum.fetch_max(value, Relaxed);
    }
}

/// A count and a time.
#[derive(Default)]
pub(crate) struct Counter {
    count: AtomicU64,
    nanos: AtomicU64,
}

impl Counter {
    #[inline]
    pub(super) fn add(&self, count: u64, nanos: Nanos) {
        add(&self.count, count);
        add(&self.nanos, nanos);
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.nanos.load(Relaxed) == 0
    }

    pub(super) fn take(&self) -> Option<Tally> {
        let tally = Tally::from_nanos(take(&self.count), take(&self.nanos));
        (tally != Tally::default()).then_some(tally)
    }
}

pub(crate) struct WaiterCounters {
    /// The time spent asleep. Spinning has no counter, because it is the rest of the delay.
    sleep: AtomicU64,
    /// This is counted for every wait. It cannot be estimated from the sampled waits, because sampling
    /// favours long waits and the short ones use most of the processor time.
    cpu_spent_waiting: AtomicU64,
    longest: AtomicU64,
    pub(super) timeouts: AtomicU64,
    pub(super) starvation_episodes: AtomicU64,
    pub(super) handoffs: AtomicU64,
    pub(super) after_notify: AtomicU64,
    /// Whether a stack has been asked for since the last drain.
    pub(super) has_stack: AtomicBool,
    /// When starvation was last logged for this line.
    pub(super) starvation_logged: AtomicU64,
    /// Delay whose holder is not recorded, because the table of blockings was full.
    pub(super) unattributed: Counter,
    histogram: [AtomicU64; histogram::BUCKETS],
}

impl Default for WaiterCounters {
    fn default() -> Self {
        Self {
            sleep: 0.into(),
            cpu_spent_waiting: 0.into(),
            longest: 0.into(),
            timeouts: 0.into(),
            starvation_episodes: 0.into(),
            handoffs: 0.into(),
            after_notify: 0.into(),
            has_stack: false.into(),
            starvation_logged: 0.into(),
            unattributed: Counter::default(),
            histogram: [const { AtomicU64::new(0) }; histogram::BUCKETS],
        }
    }
}

impl WaiterCounters {
    #[inline]
    pub(super) fn count(&self, delay: Nanos, asleep: Nanos, cpu_spent_waiting: Nanos) {
        add(&self.sleep, asleep);
        add(&self.cpu_spent_waiting, cpu_spent_waiting);
        raise(&self.longest, delay);
        add(&self.histogram[histogram::bucket(delay)], 1);
    }

    /// Whether none of this line's waits since the last drain has been longer than `delay`.
    pub(super) fn is_longest(&self, delay: Nanos) -> bool {
        self.longest.load(Relaxed) <= delay
    }

    pub(super) fn take_cpu_spent_waiting(&self) -> Option<Nanos> {
        Some(take(&self.cpu_spent_waiting)).filter(|cpu_spent_waiting| *cpu_spent_waiting > 0)
    }

    /// Reads and resets the counters. The histogram is passed to `bucket`, as each bucket's lower bound
    /// and count, so that nothing is allocated here.
    pub(super) fn take(&self, mut bucket: impl FnMut(Nanos, u64)) -> WaitStats {
        self.has_stack.store(false, Relaxed);
        for (index, count) in
            self.histogram.iter().map(take).enumerate().filter(|(_, count)| *count > 0)
        {
            bucket(histogram::floor(index), count);
        }
        let mut stats = WaitStats::default();
        stats.sleep = Duration::from_nanos(take(&self.sleep));
        stats.longest = Duration::from_nanos(take(&self.longest));
        stats.timeouts = take(&self.timeouts);
        stats.starvation_episodes = take(&self.starvation_episodes);
        stats.handoffs = take(&self.handoffs);
        stats.after_notify = Duration::from_nanos(take(&self.after_notify));
        stats
    }
}

#[derive(Default)]
pub(super) struct HoldCounters {
    total: Counter,
    longest: AtomicU64,
}

impl HoldCounters {
    pub(super) fn add(&self, held: Nanos) {
        self.total.add(1, held);
        raise(&self.longest, held);
    }

    pub(super) fn take(&self) -> Option<HoldStats> {
        let total = self.total.take()?;
        Some(HoldStats::new(
            total.contentions,
            total.delay,
            Duration::from_nanos(take(&self.longest)),
        ))
    }
}
