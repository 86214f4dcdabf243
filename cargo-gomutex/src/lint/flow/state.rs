//! What is certain about locks at one point of a function.

use std::fmt;
use std::rc::Rc;

use proc_macro2::Span;

use super::Hold;
use crate::lint::types::Mode;

/// A variable or a static, and a path of fields within it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Place {
    root: Root,
    /// Starts with the root's name.
    path: Rc<str>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Root {
    /// By where it is declared.
    Variable(usize),
    /// By the address of its declaration.
    Static(usize),
    /// A new lock on its way to a variable, by where it is made.
    Unnamed(usize),
}

impl Place {
    pub(super) fn variable(name: &str, declared: Span) -> Self {
        Self { root: Root::Variable(declared.byte_range().start), path: name.into() }
    }

    pub(super) fn of_static(item: &syn::ItemStatic) -> Self {
        Self {
            root: Root::Static(std::ptr::from_ref(item).addr()),
            path: item.ident.to_string().into(),
        }
    }

    pub(super) fn unnamed(made: Span) -> Self {
        Self { root: Root::Unnamed(made.byte_range().start), path: "the lock".into() }
    }

    pub(super) fn is_unnamed(&self) -> bool {
        matches!(self.root, Root::Unnamed(_))
    }

    pub(super) fn is_static(&self) -> bool {
        matches!(self.root, Root::Static(_))
    }

    pub(super) fn field(&self, name: impl fmt::Display) -> Self {
        Self { root: self.root, path: format!("{}.{name}", self.path).into() }
    }

    pub(super) fn contains(&self, other: &Self) -> bool {
        self.root == other.root
            && other
                .path
                .strip_prefix(&*self.path)
                .is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.path)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Status {
    /// By a guard.
    Guarded(Mode, Hold),
    /// A bare lock.
    Held(Mode),
    /// A bare lock that this function made, and that nobody else has seen.
    New,
    /// A bare lock that this function has unlocked.
    Unlocked(Mode),
}

#[derive(Clone)]
pub(super) struct Fact {
    pub(super) place: Place,
    pub(super) status: Status,
    /// Where it became true.
    pub(super) since: Span,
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
    const MAX_FACTS: usize = 64;

    pub(super) fn unreachable() -> Self {
        Self { facts: Vec::new(), is_reachable: false }
    }

    pub(super) fn learn(&mut self, place: Place, status: Status, since: Span) {
        if self.facts.len() == Self::MAX_FACTS {
            self.facts.remove(0);
        }
        self.facts.push(Fact { place, status, since });
    }

    pub(super) fn about(&self, place: &Place) -> impl DoubleEndedIterator<Item = &Fact> {
        self.facts.iter().filter(move |fact| fact.place == *place)
    }

    /// Keeps what is also true in `other`, which leads to the same point.
    pub(super) fn join(&mut self, other: Self) {
        if !self.is_reachable {
            *self = other;
        } else if other.is_reachable {
            self.facts
                .retain(|fact| other.about(&fact.place).any(|same| same.status == fact.status));
        }
    }

    pub(super) fn release(&mut self, guard: Option<Hold>) {
        self.facts
            .retain(|fact| !matches!(fact.status, Status::Guarded(_, hold) if Some(hold) == guard));
    }

    /// Forgets the bare locks within `place`.
    pub(super) fn forget(&mut self, place: &Place) {
        self.facts.retain(|fact| {
            matches!(fact.status, Status::Guarded(..)) || !place.contains(&fact.place)
        });
    }

    /// Starts `new` afresh, with what was known of `old`.
    pub(super) fn rename(&mut self, old: Option<&Place>, new: &Place) {
        self.facts.retain(|fact| !new.contains(&fact.place));
        self.facts
            .iter_mut()
            .filter(|fact| Some(&fact.place) == old)
            .for_each(|fact| fact.place = new.clone());
    }
}
