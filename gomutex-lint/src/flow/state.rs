//! What is certain about locks at one point of a function.

use crate::ids::FileSpan;
use crate::summary::{AccessPath, Target};

/// Identifies one acquisition that has a guard.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Hold(pub(super) usize);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Status {
    /// A guard holds the lock.
    Guarded(Hold),
    /// A guard holds the lock if an attempt succeeded, and the code has not looked whether it did.
    Attempted(Hold),
    /// This function has locked a bare lock, which has no guard.
    Held,
    /// This function has created a bare lock, and no other code has seen it.
    New,
    /// This function has unlocked a bare lock.
    Unlocked,
}

/// One thing that is known about one lock.
#[derive(Clone)]
pub(super) struct Fact {
    pub(super) target: Target,
    pub(super) status: Status,
    /// Where the fact became true.
    pub(super) since: FileSpan,
}

impl Fact {
    /// Whether the lock is held for certain.
    pub(super) fn is_held(&self) -> bool {
        matches!(self.status, Status::Guarded(_) | Status::Held)
    }

    pub(super) fn hold(&self) -> Option<Hold> {
        match self.status {
            Status::Guarded(hold) | Status::Attempted(hold) => Some(hold),
            _ => None,
        }
    }

    pub(super) fn is_within(&self, whole: &AccessPath) -> bool {
        self.target.place.as_ref().is_some_and(|place| whole.contains(place))
    }
}

#[derive(Clone)]
pub(super) struct State {
    pub(super) facts: Vec<Fact>,
    pub(super) is_reachable: bool,
}

impl Default for State {
    fn default() -> Self {
        Self { facts: Vec::new(), is_reachable: true }
    }
}

impl State {
    /// A function with more facts than this at one point loses the oldest.
    const MAX_FACTS: usize = 32;

    pub(super) fn unreachable() -> Self {
        Self { facts: Vec::new(), is_reachable: false }
    }

    pub(super) fn learn(&mut self, fact: Fact) {
        if self.facts.len() == Self::MAX_FACTS {
            self.facts.remove(0);
        }
        self.facts.push(fact);
    }

    pub(super) fn held(&self) -> impl DoubleEndedIterator<Item = &Fact> {
        self.facts.iter().filter(|fact| fact.is_held())
    }

    pub(super) fn of(&self, guard: Option<Hold>) -> Option<&Fact> {
        self.facts.iter().find(|fact| guard.is_some() && fact.hold() == guard)
    }

    /// Merges another path to the same point, and keeps only the facts that are true on both.
    pub(super) fn join(&mut self, other: Self) {
        if !self.is_reachable {
            *self = other;
        } else if other.is_reachable {
            self.facts.retain(|fact| {
                other
                    .facts
                    .iter()
                    .any(|same| same.status == fact.status && same.target.is_same(&fact.target))
            });
        }
    }

    pub(super) fn release(&mut self, guard: Option<Hold>) {
        if guard.is_some() {
            self.facts.retain(|fact| fact.hold() != guard);
        }
    }

    /// Forgets the bare locks within `place`.
    pub(super) fn forget(&mut self, place: &AccessPath) {
        self.facts.retain(|fact| fact.hold().is_some() || !fact.is_within(place));
    }

    /// Forgets all locks within `place`.
    pub(super) fn reset(&mut self, place: &AccessPath) {
        self.facts.retain(|fact| !fact.is_within(place));
    }
}
