//! Who held one lock when, as far as its releases and the ends of its waits tell.
//!
//! The probe does not see acquisitions that need no wait. So a release is charged with all the time since
//! the previous release, or since a waiter took the lock if that is later.

use std::collections::{BTreeMap, VecDeque};
use std::hash::Hash;

use foldhash::HashMap;

/// Past this many, a holder's older holds are joined in pairs.
const MAX_HOLDS: usize = 4096;
/// std notes a release just after it, and a spinner may have the lock this many nanoseconds before that.
const OVERTAKING: u64 = 5_000;

/// One hold, or several that were joined.
#[derive(Clone, Copy)]
struct Span {
    from: u64,
    to: u64,
    /// The holder's total at `from` and at `to`.
    held: (u64, u64),
}

#[derive(Default)]
struct Holds(VecDeque<Span>);

impl Holds {
    fn add(&mut self, from: u64, to: u64) {
        let before = self.0.back().map_or(0, |span| span.held.1);
        self.0.push_back(Span { from, to, held: (before, before + (to - from)) });
        if self.0.len() > MAX_HOLDS {
            let old: Vec<_> = self.0.drain(..MAX_HOLDS / 2).collect();
            for [first, second] in old.as_chunks().0.iter().rev() {
                self.0.push_front(Span {
                    from: first.from,
                    to: second.to,
                    held: (first.held.0, second.held.1),
                });
            }
        }
    }

    fn total_at(&self, time: u64) -> u64 {
        let Some(span) = self.0.get(self.0.partition_point(|span| span.to <= time)) else {
            return self.0.back().map_or(0, |span| span.held.1);
        };
        let part =
            u128::from(time.saturating_sub(span.from)) * u128::from(span.held.1 - span.held.0);
        span.held.0 + (part / u128::from(span.to - span.from)) as u64
    }
}

/// A moment: exactly, and rounded down to the probe's step.
#[derive(Clone, Copy, Default)]
pub(super) struct Moment {
    pub(super) exact: u64,
    pub(super) step: u64,
}

/// `H` names a holder. Events must come in the order of their ends.
pub(super) struct Ledger<H> {
    holders: HashMap<H, Holds>,
    /// The same holders by the end of their latest hold, so that a wait looks only at those it met.
    latest: BTreeMap<u64, H>,
    /// Where the next release's charge begins.
    since: u64,
    released: Moment,
    is_taken: bool,
    /// If the last event was a spinner's success: when, its thread, and `since` before it.
    spinner: Option<(u64, u32, u64)>,
}

impl<H> Default for Ledger<H> {
    fn default() -> Self {
        Self {
            holders: HashMap::default(),
            latest: BTreeMap::new(),
            since: 0,
            released: Moment::default(),
            is_taken: false,
            spinner: None,
        }
    }
}

impl<H: Copy + Eq + Hash> Ledger<H> {
    pub(super) fn release(&mut self, holder: H, thread: u32, at: Moment) {
        let overtaken = self.spinner.take().filter(|(when, spinner, _)| {
            *spinner != thread && at.exact.saturating_sub(*when) < OVERTAKING
        });
        let (from, to) =
            overtaken.map_or((self.since, at.step), |(.., before)| (before, self.since));
        if from < to {
            let holds = self.holders.entry(holder).or_default();
            holds.0.back().and_then(|span| self.latest.remove(&span.to));
            holds.add(from, to);
            self.latest.insert(to, holder);
        }
        (self.since, self.released, self.is_taken) = (self.since.max(to), at, overtaken.is_some());
    }

    /// A wait that began at `began` has got the lock.
    pub(super) fn acquire(&mut self, thread: u32, began: u64, at: Moment, is_exclusive: bool) {
        let was_woken = began <= self.released.exact;
        // A reader that merely joins others says nothing about when they began.
        if is_exclusive || (was_woken && !self.is_taken) {
            let is_spinner = !was_woken && at.exact.saturating_sub(began) < OVERTAKING;
            self.spinner = is_spinner.then_some((at.exact, thread, self.since));
            (self.since, self.is_taken) = (self.since.max(at.step), true);
        }
    }

    /// Whether a release has been seen at or after this time.
    pub(super) fn was_released_since(&self, time: u64) -> bool {
        self.released.exact >= time
    }

    /// For how long each holder had the lock between two steps.
    pub(super) fn holders(&self, (from, to): (u64, u64)) -> impl Iterator<Item = (H, u64)> {
        let parts = self.latest.range(from..).map(move |(_, holder)| {
            let holds = &self.holders[holder];
            (*holder, holds.total_at(to).saturating_sub(holds.total_at(from)))
        });
        parts.filter(|(_, held)| *held > 0)
    }

    pub(super) fn forget_before(&mut self, time: u64) {
        self.latest = self.latest.split_off(&time);
        self.holders.retain(|_, holds| {
            holds.0.drain(..holds.0.partition_point(|span| span.to < time));
            !holds.0.is_empty()
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: u64 = 1_000_000;

    fn at(time: u64) -> Moment {
        Moment { exact: time, step: time }
    }

    fn holders(ledger: &Ledger<char>, from: u64, to: u64) -> Vec<(char, u64)> {
        ledger.holders((from * MS, to * MS)).map(|(holder, held)| (holder, held / MS)).collect()
    }

    #[test]
    fn each_release_is_charged_since_the_lock_was_last_taken_or_released() {
        let mut ledger = Ledger::default();
        ledger.release('a', 1, at(100 * MS));
        ledger.acquire(2, 20 * MS, at(110 * MS), true);
        ledger.release('b', 2, at(200 * MS));
        // This one took the lock without waiting.
        ledger.release('c', 3, at(230 * MS));
        assert_eq!(holders(&ledger, 60, 235), [('a', 40), ('b', 90), ('c', 30)]);
    }

    #[test]
    fn neither_a_passing_reader_nor_a_spinner_cuts_a_long_hold_short() {
        let mut ledger = Ledger::default();
        ledger.acquire(2, 50 * MS, at(50 * MS + 100), false);
        ledger.acquire(3, 100 * MS - 100, at(100 * MS), true);
        ledger.release('a', 1, at(100 * MS + 200));
        assert_eq!(holders(&ledger, 10, 101), [('a', 90)]);
    }

    #[test]
    fn a_wait_through_a_million_holds_is_shared_out_in_bounded_memory() {
        let mut ledger = Ledger::default();
        for round in 0..500_000 {
            ledger.release('a', 1, at((4 * round + 3) * MS));
            ledger.release('b', 1, at((4 * round + 4) * MS));
        }
        assert!(ledger.holders.values().all(|holds| holds.0.len() <= MAX_HOLDS));
        assert_eq!(holders(&ledger, 0, 2_000_000), [('a', 1_500_000), ('b', 500_000)]);
    }
}
