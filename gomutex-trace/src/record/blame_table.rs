//! Who held a lock for how long, while somebody slept on it.
//!
//! A ledger has one clock for each holding line, to which a holder adds its hold as it releases. A
//! sleeper notes the clocks when it joins, and the differences when it is done are its delay by
//! holder. What no clock accounts for was spent waking up.
//!
//! A sleeper joins in the middle of a hold, and must leave out the part before its arrival without
//! knowing yet whose clock will get it. So it leaves a mark, and the next holder to be charged notes
//! its clock and its start in a ring.
//!
//! Ledgers come from a fixed pool and are never freed, so a stale pointer to one is harmless: it is
//! recognised by the owner's tag. Nothing here is ordered more strongly than the lock orders it. A
//! race can misplace one hold, and a sleeper never charges more than it waited.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64, AtomicUsize};

use super::site::{AtomicSite, Blamed, CallSite};
use super::table;
use crate::os::Nanos;

/// Locks with sleepers at one time. Beyond that a wait goes whole to the holder that it found.
const POOL: usize = 1024;
/// Holding lines in one ledger. The last clock is shared by all that are past the limit.
const CLOCKS: usize = 64;
const RING: usize = 128;

/// `owner` is a tag from the lock's address, above a count of sleepers. Zero is a free ledger.
const COUNT_BITS: u32 = 20;
const COUNT: u64 = (1 << COUNT_BITS) - 1;
const RESERVED: u64 = !COUNT;

/// In `last_charge`, beside the time: a sleeper has joined since.
const MARKED: u64 = 1;

/// The lock's holder, for the live view, which cannot keep the lock alive to look there.
#[derive(Default)]
#[repr(align(128))]
pub(super) struct Shown {
    pub(super) thread: AtomicU32,
    pub(super) site: AtomicSite,
}

/// Holders read what is before `holder` and write what is after it. Its alignment keeps the three on
/// separate cache lines, so that a holder does not wait for one while it has the lock.
#[repr(C)]
pub(super) struct Ledger {
    owner: AtomicU64,
    writers: AtomicU32,
    pub(super) holder: Shown,
    /// How many marks have been answered.
    marks: AtomicUsize,
    last_charge: AtomicU64,
    clocks: [(AtomicSite, AtomicU64); CLOCKS],
    /// The answers: the start of a hold times `CLOCKS`, plus its clock.
    answers: [AtomicU64; RING],
}

impl Default for Ledger {
    fn default() -> Self {
        Self {
            owner: 0.into(),
            writers: 0.into(),
            holder: Shown::default(),
            marks: 0.into(),
            last_charge: 0.into(),
            clocks: std::array::from_fn(|_| Default::default()),
            answers: [const { AtomicU64::new(0) }; RING],
        }
    }
}

fn tag(lock: usize) -> u64 {
    ((lock >> 3) as u64) << COUNT_BITS
}

impl Ledger {
    /// How many threads sleep on `lock`, which is zero if this is not its ledger any more.
    #[inline]
    pub(super) fn sleepers_of(&self, lock: usize) -> u64 {
        let owner = self.owner.load(Acquire);
        if owner & !COUNT == tag(lock) { owner & COUNT } else { 0 }
    }

    pub(super) fn has_writers(&self) -> bool {
        self.writers.load(Relaxed) > 0
    }

    /// Adds to `holder`'s clock, and returns which that is.
    pub(super) fn add(&self, holder: CallSite, held: Nanos) -> usize {
        let own = self.clocks[..CLOCKS - 1].iter().position(|(owner, _)| owner.claim(holder));
        let clock = own.unwrap_or(CLOCKS - 1);
        self.clocks[clock].1.fetch_add(held, Relaxed);
        clock
    }

    /// Charges a hold that ends `now`: from `since` or from the previous charge, whichever is later.
    /// Returns the time charged.
    pub(super) fn charge(&self, holder: CallSite, since: Nanos, now: Nanos) -> Nanos {
        let previous = self.last_charge.swap(now * 2, Relaxed);
        let start = since.max(previous / 2).min(now);
        let clock = self.add(holder, now - start);
        if previous & MARKED != 0 {
            let answer = start.wrapping_mul(CLOCKS as u64) + clock as u64;
            self.answers[self.marks.fetch_add(1, Relaxed) % RING].store(answer, Relaxed);
        }
        now - start
    }

    /// Joins the ledger, if it is still `lock`'s.
    pub(super) fn join(&'static self, lock: usize) -> Option<Membership> {
        let joined =
            |owner| (owner & !COUNT == tag(lock) && owner & COUNT < COUNT).then(|| owner + 1);
        self.owner.fetch_update(AcqRel, Relaxed, joined).ok()?;
        Some(Membership { ledger: self, is_writer: false })
    }

    fn readings(&self) -> [Nanos; CLOCKS] {
        std::array::from_fn(|clock| self.clocks[clock].1.load(Relaxed))
    }
}

pub(super) struct Ledgers {
    pool: &'static [Ledger],
    /// Going round the pool keeps a ledger idle for a long time before it is used again.
    next: AtomicUsize,
}

impl Ledgers {
    pub(super) fn new() -> Self {
        Self { pool: table::leak_slice(POOL), next: 0.into() }
    }

    /// Takes a free ledger for `lock`, with the caller as its only sleeper.
    pub(super) fn open(&self, lock: usize, now: Nanos) -> Option<Membership> {
        let mut candidates =
            self.pool.iter().map(|_| &self.pool[self.next.fetch_add(1, Relaxed) % POOL]);
        let ledger = candidates
            .find(|ledger| ledger.owner.compare_exchange(0, RESERVED, Acquire, Relaxed).is_ok())?;
        ledger
            .clocks
            .iter()
            .take_while(|(site, _)| site.load().is_some())
            .for_each(|(site, _)| site.store(None));
        ledger.last_charge.store(now * 2, Relaxed);
        ledger.writers.store(0, Relaxed);
        ledger.owner.store(tag(lock) | 1, Release);
        Some(Membership { ledger, is_writer: false })
    }

    pub(super) fn clear(&self) {
        let used = self.pool.iter().filter(|ledger| ledger.owner.load(Relaxed) != 0);
        used.for_each(|ledger| ledger.owner.store(0, Relaxed));
    }
}

/// One sleeper's share in a ledger. The last to be dropped frees it.
pub(super) struct Membership {
    pub(super) ledger: &'static Ledger,
    is_writer: bool,
}

impl Drop for Membership {
    fn drop(&mut self) {
        if self.is_writer {
            self.ledger.writers.fetch_sub(1, Relaxed);
        }
        let left = |owner: u64| Some(if owner & COUNT <= 1 { 0 } else { owner - 1 });
        let _ = self.ledger.owner.fetch_update(Release, Relaxed, left);
    }
}

/// What a sleeper noted when it joined.
pub(super) struct Account {
    pub(super) membership: Membership,
    pub(super) opened: Nanos,
    readings: [Nanos; CLOCKS],
    /// The number of this sleeper's mark.
    mark: usize,
}

impl Account {
    pub(super) fn open(mut membership: Membership, is_writer: bool, now: Nanos) -> Self {
        let ledger = membership.ledger;
        membership.is_writer = is_writer;
        ledger.writers.fetch_add(is_writer.into(), Relaxed);
        // Read again if a hold ends meanwhile. If they keep ending, they are short.
        let mut attempts = 0..2;
        loop {
            let mark = ledger.marks.load(Relaxed);
            let last_charge = ledger.last_charge.fetch_or(MARKED, Acquire) | MARKED;
            let readings = ledger.readings();
            if ledger.last_charge.fetch_or(0, Release) == last_charge || attempts.next().is_none() {
                return Self { membership, opened: now, readings, mark };
            }
        }
    }

    /// Passes on the parts of the time since `opened` for which the lock was held. They add up to
    /// no more than that time. `holder` has the lock now, and is charged since the last charge.
    pub(super) fn settle(
        &self,
        now: Nanos,
        holder: Option<Blamed>,
        mut charge: impl FnMut(Blamed, Nanos),
    ) {
        let ledger = self.membership.ledger;
        let mut parts = ledger.readings();
        parts
            .iter_mut()
            .zip(self.readings)
            .for_each(|(part, before)| *part = part.saturating_sub(before));
        if (1..=RING).contains(&ledger.marks.load(Relaxed).wrapping_sub(self.mark)) {
            let answer = ledger.answers[self.mark % RING].load(Relaxed);
            let part = &mut parts[answer as usize % CLOCKS];
            *part = part.saturating_sub(self.opened.saturating_sub(answer / CLOCKS as u64));
        }

        let waited = now.saturating_sub(self.opened);
        let charged: u128 = parts.iter().map(|&part| u128::from(part)).sum();
        let total = charged.max(waited.into());
        if let Some(holder) = holder {
            let open = now.saturating_sub(ledger.last_charge.load(Relaxed) / 2);
            charge(holder, open.min((total - charged) as Nanos));
        }
        for (clock, part) in parts.into_iter().enumerate().filter(|(_, part)| *part > 0) {
            let holder = ledger.clocks[clock].0.load().map_or(Blamed::Other, Blamed::Holder);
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
        account: &Account,
        now: Nanos,
        holder: Option<CallSite>,
    ) -> Vec<(Option<CallSite>, Nanos)> {
        let mut charges = Vec::new();
        account.settle(now, holder.map(Blamed::Holder), |blamed, nanos| {
            charges
                .push((if let Blamed::Holder(site) = blamed { Some(site) } else { None }, nanos));
        });
        charges
    }

    #[test]
    fn a_late_sleeper_leaves_out_what_came_before_it() {
        let (a, b) = (site(), site());
        let first = Account::open(Ledgers::new().open(LOCK, 0).unwrap(), false, 0);
        let ledger = first.membership.ledger;
        let late = Account::open(ledger.join(LOCK).unwrap(), false, 60);
        ledger.charge(a, 0, 100);
        assert_eq!(charges(&late, 150, Some(b)), [(Some(b), 50), (Some(a), 40)]);
        ledger.charge(b, 110, 200);
        assert_eq!(charges(&first, 205, None), [(Some(a), 100), (Some(b), 90)]);
        assert_eq!(charges(&late, 205, None), [(Some(a), 40), (Some(b), 90)]);
    }

    #[test]
    fn the_last_sleeper_frees_the_ledger() {
        let first = Ledgers::new().open(LOCK, 0).unwrap();
        let ledger = first.ledger;
        assert!(ledger.join(LOCK + 64).is_none());
        let second = ledger.join(LOCK).unwrap();
        drop(first);
        assert_eq!(ledger.sleepers_of(LOCK), 1);
        drop(second);
        assert!(ledger.join(LOCK).is_none());
    }
}
