//! The atomic numbers in the store's rows.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use gomutex_profile::assemble::histogram;

use super::site::Acquirer;
use super::table::Entry;
use crate::os::Nanos;
use crate::{HoldStats, Tally, WaitStats};

/// The row of a waiting line. The one without a key takes what is past the limit.
pub(crate) type Waiter = Entry<Option<Acquirer>, WaiterCounters>;

/// Reads and resets a counter. One that has not moved keeps its cache line where it is.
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
    /// The time spent spinning is not counted: it is the rest of the delay.
    sleep: AtomicU64,
    /// Processor time. Waits that are sampled by their delay could not tell it, since the brief ones
    /// burn most of it.
    burned: AtomicU64,
    longest: AtomicU64,
    pub(super) timeouts: AtomicU64,
    pub(super) starvation_episodes: AtomicU64,
    pub(super) handoffs: AtomicU64,
    pub(super) after_notify: AtomicU64,
    /// Whether a stack has been asked for since the last drain.
    pub(super) has_stack: AtomicBool,
    /// When starvation was last logged for this line.
    pub(super) starvation_logged: AtomicU64,
    /// Delay for which the table of blockings had no room.
    pub(super) unattributed: Counter,
    histogram: [AtomicU64; histogram::BUCKETS],
}

impl Default for WaiterCounters {
    fn default() -> Self {
        Self {
            sleep: 0.into(),
            burned: 0.into(),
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
    pub(super) fn count(&self, delay: Nanos, asleep: Nanos, burned: Nanos) {
        add(&self.sleep, asleep);
        add(&self.burned, burned);
        raise(&self.longest, delay);
        add(&self.histogram[histogram::bucket(delay)], 1);
    }

    /// Whether no wait since the last drain has been longer.
    pub(super) fn is_longest(&self, delay: Nanos) -> bool {
        self.longest.load(Relaxed) <= delay
    }

    pub(super) fn take_burned(&self) -> Option<Nanos> {
        Some(take(&self.burned)).filter(|burned| *burned > 0)
    }

    /// The histogram goes to `bucket`, as floors and counts.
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
