//! The process's counters. Hooks add to them, and a snapshot takes what has come in since the last.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use super::blame_table::BlameTables;
use super::counters::{Counter, HoldCounters, Waiter, WaiterCounters};
use super::sample_ring::{self, SampleRing};
use super::site::{Acquirer, Blamed, LockName};
use super::sleepers::Sleepers;
use super::table::{Entry, Table};
use super::tagged::AtomicTagged;
use crate::os::Nanos;
use crate::{HoldStats, Tally, View, WaitStats};

/// How many frames of a stack are kept, counted from the innermost.
pub(super) const MAX_DEPTH: usize = 128;

/// How many pairs of a lock's name and a line that waited for it are told apart.
const MAX_WAITERS: usize = 2048;
/// How many combinations of such a pair, a shard and a holding line are told apart.
const MAX_BLOCKINGS: usize = 32_768;
const MAX_STACKS: usize = 4096;
/// How many pairs of a lock's name and a line that acquired it are told apart, when all holds are timed.
const MAX_HOLDERS: usize = 8192;

static STORE: OnceLock<Store> = OnceLock::new();
/// How many recordings are running, and how many of them want hold times.
pub(crate) static RECORDINGS: AtomicUsize = AtomicUsize::new(0);
pub(crate) static TIMING_HOLDS: AtomicUsize = AtomicUsize::new(0);
/// A job for the next thread that waits for a lock. A forked child starts the thread that writes its
/// profile this way, because most children only go on to `exec` and need no such thread.
static AT_NEXT_WAIT: AtomicTagged<fn()> = AtomicTagged::new();

pub(crate) fn at_next_wait(job: &'static fn()) {
    AT_NEXT_WAIT.store((Some(job), 0));
}

/// Returns the store if a recording is running, after running the job in `AT_NEXT_WAIT`.
#[inline]
pub(super) fn for_wait() -> Option<&'static Store> {
    if RECORDINGS.load(Relaxed) == 0 {
        return None;
    }
    if let job @ (Some(run), _) = AT_NEXT_WAIT.load()
        && AT_NEXT_WAIT.replace(job, (None, 0))
    {
        run();
    }
    existing()
}

#[inline]
pub(crate) fn existing() -> Option<&'static Store> {
    STORE.get()
}

/// Returns the store. The first call runs `first_use` and then makes the store.
pub(crate) fn get_or_make(first_use: impl FnOnce()) -> &'static Store {
    STORE.get_or_init(|| {
        first_use();
        Store {
            waiters: Table::new(MAX_WAITERS),
            other_waiter: Entry { key: None, value: WaiterCounters::default() },
            blockings: Table::new(MAX_BLOCKINGS),
            stacks: Table::new(MAX_STACKS),
            holds: Table::new(MAX_HOLDERS),
            other_holds: HoldCounters::default(),
            instances: Table::new(MAX_WAITERS),
            read_mostly: Table::new(MAX_WAITERS),
            sampled_waits: SampleRing::new(),
            blame_tables: BlameTables::new(),
            sleepers: Sleepers::new(),
        }
    })
}

pub(crate) struct Store {
    waiters: Table<Option<Acquirer>, WaiterCounters>,
    other_waiter: Waiter,
    pub(super) blockings: Table<BlockingKey, Counter>,
    pub(super) stacks: Table<StackKey, Counter>,
    holds: Table<Acquirer, HoldCounters>,
    other_holds: HoldCounters,
    /// How many locks of each name have been taken for the first time.
    instances: Table<LockName, AtomicU64>,
    pub(crate) read_mostly: Table<LockName, ()>,
    pub(super) sampled_waits: SampleRing,
    pub(super) blame_tables: BlameTables,
    pub(crate) sleepers: Sleepers,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct BlockingKey {
    pub(crate) waiter: Option<Acquirer>,
    pub(crate) shard: Option<u32>,
    pub(crate) holder: Blamed,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct StackKey {
    pub(crate) acquirer: Acquirer,
    pub(crate) view: View,
    /// An address in the code that acquired, or zero.
    pub(crate) acquired_at: usize,
    /// Return addresses, innermost first, padded with zeros.
    pub(crate) frames: [usize; MAX_DEPTH],
}

/// What has come in since the last [`Store::drain`].
pub(crate) enum Row {
    Waits(Option<Acquirer>, WaitStats),
    Blocking(BlockingKey, Tally),
    Stack(&'static StackKey, Tally),
    Holds(Option<Acquirer>, HoldStats),
    CpuSpentWaiting(Option<Acquirer>, Nanos),
    Sampled(sample_ring::SampledWait),
    Instances(LockName, u64),
}

impl Store {
    #[inline]
    pub(super) fn waiter(&'static self, acquirer: Acquirer) -> &'static Waiter {
        self.waiters.entry(&Some(acquirer)).unwrap_or(&self.other_waiter)
    }

    /// Returns the counter for the part of `waiter`'s delay that `holder` causes.
    #[inline]
    pub(super) fn blocking(
        &self,
        waiter: &'static Waiter,
        shard: Option<u32>,
        holder: Blamed,
    ) -> &'static Counter {
        let row = waiter
            .key
            .and_then(|_| self.blockings.entry(&BlockingKey { waiter: waiter.key, shard, holder }));
        row.map_or(&waiter.value.unattributed, |row| &row.value)
    }

    pub(super) fn add_hold(&self, acquirer: Acquirer, held: Nanos) {
        self.holds.entry(&acquirer).map_or(&self.other_holds, |row| &row.value).add(held);
    }

    pub(super) fn add_instance(&self, name: LockName) {
        self.instances.entry(&name).into_iter().for_each(|row| _ = row.value.fetch_add(1, Relaxed));
    }

    fn all_waiters(&self) -> impl Iterator<Item = &Waiter> {
        self.waiters.iter().map(|waiter| waiter as &Waiter).chain([&self.other_waiter])
    }

    fn all_holds(&self) -> impl Iterator<Item = (Option<Acquirer>, &HoldCounters)> {
        self.holds.iter().map(|row| (Some(row.key), &row.value)).chain([(None, &self.other_holds)])
    }

    /// Resets every counter, and passes the values that were not zero to `sink`.
    pub(crate) fn drain(&self, mut sink: impl FnMut(Row)) {
        for Entry { key, value } in self.all_waiters() {
            let mut buckets = Vec::new();
            let mut stats = value.take(|floor, count| buckets.push((floor, count)));
            stats.histogram = buckets.into_iter().collect();
            if stats != WaitStats::default() {
                sink(Row::Waits(*key, stats));
            }
            value
                .take_cpu_spent_waiting()
                .into_iter()
                .for_each(|cpu_spent_waiting| sink(Row::CpuSpentWaiting(*key, cpu_spent_waiting)));
            let key = BlockingKey { waiter: *key, shard: None, holder: Blamed::Other };
            value.unattributed.take().into_iter().for_each(|tally| sink(Row::Blocking(key, tally)));
        }
        for row in self.blockings.iter() {
            row.value.take().into_iter().for_each(|tally| sink(Row::Blocking(row.key, tally)));
        }
        for row in self.stacks.iter() {
            row.value.take().into_iter().for_each(|tally| sink(Row::Stack(&row.key, tally)));
        }
        for (key, counters) in self.all_holds() {
            counters.take().into_iter().for_each(|stats| sink(Row::Holds(key, stats)));
        }
        self.sampled_waits.drain(|entry| sink(Row::Sampled(entry)));
        for row in self.instances.iter().filter(|row| row.value.load(Relaxed) > 0) {
            sink(Row::Instances(row.key, row.value.swap(0, Relaxed)));
        }
    }

    /// Resets everything without allocating.
    pub(super) fn clear(&self) {
        for waiter in self.all_waiters() {
            waiter.value.take(|_, _| {});
            waiter.value.take_cpu_spent_waiting();
            waiter.value.unattributed.take();
        }
        self.blockings.iter().for_each(|row| _ = row.value.take());
        self.stacks.iter().for_each(|row| _ = row.value.take());
        self.all_holds().for_each(|(_, counters)| _ = counters.take());
        self.sampled_waits.clear();
        self.sleepers.clear();
        self.blame_tables.clear();
    }
}
