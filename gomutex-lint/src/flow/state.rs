//! What is certain about locks at one point of a function.

use crate::ids::Spot;
use crate::summary::{Place, Target};

/// One acquisition that a guard stands for.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Hold(pub(super) usize);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Status {
    Guarded(Hold),
    /// A bare lock.
    Held,
    /// A bare lock that this function made, and that nobody else has seen.
    New,
    /// A bare lock that this function has unlocked.
    Unlocked,
}

#[derive(Clone)]
pub(super) struct Fact {
    pub(super) target: Target,
    pub(super) status: Status,
    /// Where it became true.
    pub(super) since: Spot,
}

impl Fact {
    pub(super) fn is_held(&self) -> bool {
        matches!(self.status, Status::Guarded(_) | Status::Held)
    }

    pub(super) fn hold(&self) -> Option<Hold> {
        if let Status::Guarded(hold) = self.status { Some(hold) } else { None }
    }

    pub(super) fn is_within(&self, whole: &Place) -> bool {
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

    /// Keeps what is also true in `other`, which leads to the same point.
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
    pub(super) fn forget(&mut self, place: &Place) {
        self.facts.retain(|fact| fact.hold().is_some() || !fact.is_within(place));
    }

    /// Forgets all locks within `place`.
    pub(super) fn reset(&mut self, place: &Place) {
        self.facts.retain(|fact| !fact.is_within(place));
    }
}
