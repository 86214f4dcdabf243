//! Records which lines held a lock, and for how long, while some thread slept on it.
//!
//! The first sleeper attaches a [`BlameTable`] to the lock. The table has a running total for each
//! holding line, to which a holder adds the length of its hold as it releases. A sleeper notes the totals
//! when it joins the table. When its wait ends, the growth of each total is the delay that this line
//! caused it. Whatever part of the wait no total explains was spent waking up.
//!
//! A sleeper usually joins in the middle of a hold, and must not count the part of that hold which came
//! before. It cannot know yet which total the hold will go to. So it sets the flag `JOINED`, and the
//! next holder to be charged writes its line and the start of its hold into the ring `split_holds`, where
//! the sleeper finds them later.
//!
//! Tables come from a fixed pool and are never freed, so a stale pointer to one is harmless: the table
//! says which lock it belongs to now. Nothing here is ordered more strongly than the lock orders it. A
//! race can charge one hold to the wrong line, but a sleeper never charges more than it waited.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

use super::site::{AtomicSite, Blamed, CallSite};
use super::table::leak_slice;
use crate::os::Nanos;

/// How many locks can have a table at one time. A wait for any further lock is charged in full to the
/// line that held the lock when the wait began.
const POOL: usize = 1024;
/// How many totals a table has. The last one is shared by all lines that find no other free.
const LINES: usize = 64;
/// How many entries the ring `split_holds` has.
const RING: usize = 128;

/// The low bits of `owner` count the sleepers, and the others are a tag made from the lock's address.
/// A free table's `owner` is zero.
const COUNT_BITS: u32 = 20;
const COUNT: u64 = (1 << COUNT_BITS) - 1;
/// The `owner` of a table that a thread has taken from the pool and is still resetting.
const RESERVED: u64 = !COUNT;

/// The lowest bit of `last_charge`. A sleeper sets it when it joins, and the next charge clears it.
const JOINED: u64 = 1;

/// A copy of the lock's holder for the live view, which must not read the lock: that may be freed at any time.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct CurrentHolder {
    pub(super) thread: AtomicU32,
    pub(super) site: AtomicSite,
}

/// Holders read the fields before `holder` and write those after it. The alignment of `holder` puts these
/// three groups on separate cache lines, which saves a holder cache misses while it has the lock.
#[repr(C)]
pub(super) struct BlameTable {
    owner: AtomicU64,
    /// How many of the sleepers want to write.
    writers: AtomicU32,
    pub(super) holder: CurrentHolder,
    /// How many entries have ever been written to `split_holds`.
    split_count: AtomicUsize,
    /// The time of the latest charge, shifted left by one bit to make room for `JOINED`.
    last_charge: AtomicU64,
    totals: [(AtomicSite, AtomicU64); LINES],
    /// The holds during which a sleeper joined. Each is its start times `LINES`, plus its total's index.
    split_holds: [AtomicU64; RING],
}

impl Default for BlameTable {
    fn default() -> Self {
        Self {
            owner: 0.into(),
            writers: 0.into(),
            holder: CurrentHolder::default(),
            split_count: 0.into(),
            last_charge: 0.into(),
            totals: std::array::from_fn(|_| Default::default()),
            split_holds: [const { AtomicU64::new(0) }; RING],
        }
    }
}

fn tag(lock: usize) -> u64 {
    ((lock >> 3) as u64) << COUNT_BITS
}

impl BlameTable {
    /// Returns how many threads sleep on `lock`, or zero if this table no longer belongs to it.
    #[inline]
    pub(super) fn sleepers_of(&self, lock: usize) -> u64 {
        let owner = self.owner.load(Acquire);
        if owner & !COUNT == tag(lock) { owner & COUNT } else { 0 }
    }

    pub(super) fn has_writers(&self) -> bool {
        self.writers.load(Relaxed) > 0
    }

    /// Adds to the total of the line `holder`, and returns that total's index.
    pub(super) fn add(&self, holder: CallSite, held: Nanos) -> usize {
        let own = self.totals[..LINES - 1].iter().position(|(owner, _)| owner.claim(holder));
        let index = own.unwrap_or(LINES - 1);
        self.totals[index].1.fetch_add(held, Relaxed);
        index
    }

    /// Charges a hold that ends `now`: from `since` or from the previous charge, whichever is later.
    /// Returns the time charged.
    pub(super) fn charge(&self, holder: CallSite, since: Nanos, now: Nanos) -> Nanos {
        let previous = self.last_charge.swap(now * 2, Relaxed);
        let start = since.max(previous / 2).min(now);
        let index = self.add(holder, now - start);
        if previous & JOINED != 0 {
            let split = start.wrapping_mul(LINES as u64) + index as u64;
            self.split_holds[self.split_count.fetch_add(1, Relaxed) % RING].store(split, Relaxed);
        }
        now - start
    }

    /// Adds the caller to the table's sleepers, if the table still belongs to `lock`.
    pub(super) fn join(&'static self, lock: usize) -> Option<Membership> {
        let joined =
            |owner| (owner & !COUNT == tag(lock) && owner & COUNT < COUNT).then(|| owner + 1);
        self.owner.fetch_update(AcqRel, Relaxed, joined).ok()?;
        Some(Membership { table: self, is_writer: false })
    }

    fn readings(&self) -> [Nanos; LINES] {
        std::array::from_fn(|index| self.totals[index].1.load(Relaxed))
    }
}

pub(super) struct BlameTables {
    pool: &'static [BlameTable],
    /// Where the search for a free table goes on. Going round the pool in order leaves a table idle for
    /// a long time before it is used again.
    next: AtomicUsize,
}

impl BlameTables {
    pub(super) fn new() -> Self {
        Self { pool: leak_slice(POOL), next: 0.into() }
    }

    /// Takes a free table for `lock`, with the caller as its only sleeper.
    pub(super) fn open(&self, lock: usize, now: Nanos) -> Option<Membership> {
        let mut candidates =
            self.pool.iter().map(|_| &self.pool[self.next.fetch_add(1, Relaxed) % POOL]);
        let table = candidates
            .find(|table| table.owner.compare_exchange(0, RESERVED, Acquire, Relaxed).is_ok())?;
        table
            .totals
            .iter()
            .take_while(|(site, _)| site.load().is_some())
            .for_each(|(site, _)| site.store(None));
        table.last_charge.store(now * 2, Relaxed);
        table.writers.store(0, Relaxed);
        table.owner.store(tag(lock) | 1, Release);
        Some(Membership { table, is_writer: false })
    }

    pub(super) fn clear(&self) {
        let used = self.pool.iter().filter(|table| table.owner.load(Relaxed) != 0);
        used.for_each(|table| table.owner.store(0, Relaxed));
    }
}

/// Counts one thread among a table's sleepers. Dropping the last membership frees the table.
pub(super) struct Membership {
    pub(super) table: &'static BlameTable,
    is_writer: bool,
}

impl Drop for Membership {
    fn drop(&mut self) {
        if self.is_writer {
            self.table.writers.fetch_sub(1, Relaxed);
        }
        let left = |owner: u64| Some(if owner & COUNT <= 1 { 0 } else { owner - 1 });
        let _ = self.table.owner.fetch_update(Release, Relaxed, left);
    }
}

/// The state of a table at the moment when a sleeper joined it.
pub(super) struct Baseline {
    pub(super) membership: Membership,
    pub(super) joined_at: Nanos,
    readings: [Nanos; LINES],
    /// The position in `split_holds` that will describe the hold during which this sleeper joined.
    split_position: usize,
}

impl Baseline {
    pub(super) fn take(mut membership: Membership, is_writer: bool, now: Nanos) -> Self {
        let table = membership.table;
        membership.is_writer = is_writer;
        table.writers.fetch_add(is_writer.into(), Relaxed);
        // The totals are read again if a hold ends during the reading. If that keeps happening, the holds
        // are so short that misplacing one does not matter.
        let mut attempts = 0..2;
        loop {
            let split_position = table.split_count.load(Relaxed);
            let last_charge = table.last_charge.fetch_or(JOINED, Acquire) | JOINED;
            let readings = table.readings();
            if table.last_charge.fetch_or(0, Release) == last_charge || attempts.next().is_none() {
                return Self { membership, joined_at: now, readings, split_position };
            }
        }
    }

    /// Calls `charge` with each line that has held the lock since the sleeper joined, and for how long.
    /// The times add up to no more than the time since then. `holder` is whoever has the lock now. It has
    /// not added its hold yet, so it gets the time since the last charge.
    pub(super) fn split_delay(
        &self,
        now: Nanos,
        holder: Option<Blamed>,
        mut charge: impl FnMut(Blamed, Nanos),
    ) {
        let table = self.membership.table;
        let mut parts = table.readings();
        parts
            .iter_mut()
            .zip(self.readings)
            .for_each(|(part, before)| *part = part.saturating_sub(before));
        if (1..=RING).contains(&table.split_count.load(Relaxed).wrapping_sub(self.split_position)) {
            let split = table.split_holds[self.split_position % RING].load(Relaxed);
            let part = &mut parts[split as usize % LINES];
            *part = part.saturating_sub(self.joined_at.saturating_sub(split / LINES as u64));
        }

        let waited = now.saturating_sub(self.joined_at);
        let charged: u128 = parts.iter().map(|&part| u128::from(part)).sum();
        let total = charged.max(waited.into());
        if let Some(holder) = holder {
            let open = now.saturating_sub(table.last_charge.load(Relaxed) / 2);
            charge(holder, open.min((total - charged) as Nanos));
        }
        for (index, part) in parts.into_iter().enumerate().filter(|(_, part)| *part > 0) {
            let holder = table.totals[index].0.load().map_or(Blamed::Other, Blamed::Holder);
            charge(holder, (u128::from(part) * u128::from(waited) / total) as Nanos);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::panic::Location;

    use super::*;
    use crate::Mode;

    const LOCK: usize = 0x1000;

    #[track_caller]
    fn site() -> CallSite {
        CallSite::new(Location::caller(), Mode::Read)
    }

    fn charges(
        account: &Baseline,
        now: Nanos,
        holder: Option<CallSite>,
    ) -> Vec<(Option<CallSite>, Nanos)> {
        let mut charges = Vec::new();
        account.split_delay(now, holder.map(Blamed::Holder), |blamed, nanos| {
            charges
                .push((if let Blamed::Holder(site) = blamed { Some(site) } else { None }, nanos));
        });
        charges
    }

    #[test]
    fn a_late_sleeper_leaves_out_what_came_before_it() {
        let (a, b) = (site(), site());
        let first = Baseline::take(BlameTables::new().open(LOCK, 0).unwrap(), false, 0);
        let table = first.membership.table;
        let late = Baseline::take(table.join(LOCK).unwrap(), false, 60);
        table.charge(a, 0, 100);
        assert_eq!(charges(&late, 150, Some(b)), [(Some(b), 50), (Some(a), 40)]);
        table.charge(b, 110, 200);
        assert_eq!(charges(&first, 205, None), [(Some(a), 100), (Some(b), 90)]);
        assert_eq!(charges(&late, 205, None), [(Some(a), 40), (Some(b), 90)]);
    }

    #[test]
    fn the_last_sleeper_frees_the_table() {
        let first = BlameTables::new().open(LOCK, 0).unwrap();
        let table = first.table;
        assert!(table.join(LOCK + 64).is_none());
        let second = table.join(LOCK).unwrap();
        drop(first);
        assert_eq!(table.sleepers_of(LOCK), 1);
        drop(second);
        assert!(table.join(LOCK).is_none());
    }
}
