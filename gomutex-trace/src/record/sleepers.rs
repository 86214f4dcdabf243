//! Lists the threads that are asleep on a lock right now. Any thread can read the list without locking.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64, fence};

use super::blame_table::BlameTable;
use super::counters::Waiter;
use super::site::{Acquirer, CallSite};
use super::table::leak_slice;
use super::tagged::AtomicTagged;
use super::thread;
use crate::os::Nanos;

/// Sleepers past this many are profiled, but missing from the live view.
const SLOTS: usize = 8192;
/// Two values of `Slot::since` are not times: the slot is unused, or a sleeper is still writing to it.
const FREE: Nanos = 0;
const FILLING: Nanos = 1;

#[derive(Default)]
struct Slot {
    /// When the wait began. A reader checks that this is the same before and after it reads the rest.
    since: AtomicU64,
    thread: AtomicU32,
    /// The shard's index plus one, or zero if the lock is not a shard.
    shard: AtomicU32,
    waiter: AtomicTagged<Waiter>,
    table: AtomicTagged<BlameTable>,
}

pub(crate) struct Sleepers(&'static [Slot]);

/// One thread's wait, as another thread sees it.
pub(crate) struct Sleeper {
    pub(crate) since: Nanos,
    pub(crate) thread: u32,
    pub(crate) shard: Option<u32>,
    pub(crate) waiter: Option<Acquirer>,
    pub(crate) holder: Option<(u32, CallSite)>,
}

/// Keeps a thread listed until dropped.
pub(super) struct Listing(&'static Slot);

impl Drop for Listing {
    fn drop(&mut self) {
        self.0.since.store(FREE, Release);
    }
}

impl Sleepers {
    pub(super) fn new() -> Self {
        Self(leak_slice(SLOTS))
    }

    pub(super) fn list(
        &self,
        since: Nanos,
        waiter: &'static Waiter,
        shard: Option<u32>,
        table: Option<&'static BlameTable>,
    ) -> Option<Listing> {
        let thread = thread::id();
        let (before, after) = self.0.split_at_checked(thread as usize % SLOTS)?;
        let claim = |slot: &&Slot| {
            slot.since.load(Relaxed) == FREE
                && slot.since.compare_exchange(FREE, FILLING, Acquire, Relaxed).is_ok()
        };
        let slot = after.iter().chain(before).find(claim)?;
        fence(Release);
        slot.thread.store(thread, Relaxed);
        slot.shard.store(shard.map_or(0, |shard| shard.wrapping_add(1)), Relaxed);
        slot.waiter.store((Some(waiter), 0));
        slot.table.store((table, 0));
        slot.since.store(since, Release);
        Some(Listing(slot))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = Sleeper> {
        self.0.iter().filter_map(|slot| {
            let since = Some(slot.since.load(Acquire)).filter(|since| *since > FILLING)?;
            let held = slot.table.load().0;
            let holder = held.and_then(|table| {
                Some((table.holder.thread.load(Relaxed), table.holder.site.load()?))
            });
            let sleeper = Sleeper {
                since,
                thread: slot.thread.load(Relaxed),
                shard: slot.shard.load(Relaxed).checked_sub(1),
                waiter: slot.waiter.load().0?.key,
                holder: holder.filter(|(thread, _)| *thread != 0),
            };
            fence(Acquire);
            (slot.since.load(Relaxed) == since).then_some(sleeper)
        })
    }

    pub(super) fn clear(&self) {
        let used = self.0.iter().filter(|slot| slot.since.load(Relaxed) != FREE);
        used.for_each(|slot| slot.since.store(FREE, Relaxed));
    }
}
