//! The lint `cross_thread_unlock`, which tracks which closures run on other threads.

use super::state::{State, Status};
use crate::finding::{Finding, Lint};
use crate::ids::FileSpan;
use crate::summary::AccessPath;
use crate::types::{Action, Kind, Mode};

/// Whether a function or method of this name runs its closure or future on another thread.
pub(super) fn is_spawn(name: &str) -> bool {
    ["spawn", "spawn_blocking", "spawn_scoped", "spawn_unchecked", "spawn_fifo", "spawn_broadcast"]
        .contains(&name)
}

/// The function's body, or a closure in it.
struct Context {
    parent: usize,
    is_spawned: bool,
    /// The bare locks that were held where the closure is written.
    held_outside: Vec<AccessPath>,
    first_event: usize,
}

struct Event {
    context: usize,
    place: AccessPath,
    is_handover: bool,
    action: Action,
    span: FileSpan,
}

pub(super) struct Threads {
    contexts: Vec<Context>,
    current: usize,
    /// The function's locks and unlocks, in source order.
    events: Vec<Event>,
}

impl Threads {
    pub(super) fn new() -> Self {
        let body =
            Context { parent: 0, is_spawned: true, held_outside: Vec::new(), first_event: 0 };
        Self { contexts: vec![body], current: 0, events: Vec::new() }
    }

    pub(super) fn enter(&mut self, outside: &State) -> usize {
        let held = outside.facts.iter().filter(|fact| fact.status == Status::Held);
        let held_outside = held.filter_map(|fact| fact.target.place.clone()).collect();
        self.contexts.push(Context {
            parent: self.current,
            is_spawned: false,
            held_outside,
            first_event: self.events.len(),
        });
        self.current = self.contexts.len() - 1;
        self.current
    }

    /// Ends a closure, and returns the locks that it locked or unlocked.
    pub(super) fn leave(&mut self, closure: usize) -> impl Iterator<Item = AccessPath> {
        self.current = self.contexts[closure].parent;
        self.events[self.contexts[closure].first_event..].iter().map(|event| event.place.clone())
    }

    pub(super) fn spawned(&mut self, closure: usize) {
        self.contexts[closure].is_spawned = true;
    }

    pub(super) fn note(&mut self, place: &AccessPath, kind: Kind, action: Action, span: FileSpan) {
        self.events.push(Event {
            context: self.current,
            place: place.clone(),
            is_handover: kind == Kind::Handover,
            action,
            span,
        });
    }

    fn thread_of(&self, mut context: usize) -> usize {
        while !self.contexts[context].is_spawned {
            context = self.contexts[context].parent;
        }
        context
    }

    /// Finds each unlock on a thread that did not lock, of a lock that another thread leaves
    /// locked.
    pub(super) fn findings(&self) -> impl Iterator<Item = Finding> {
        self.events.iter().enumerate().filter_map(|(position, unlock)| {
            let Action::Unlock(mode) = unlock.action else { return None };
            let thread = self.thread_of(unlock.context);
            let same_side = |other: Mode| (other == Mode::Read) == (mode == Mode::Read);
            let locks = |event: &&Event| {
                event.place == unlock.place && matches!(event.action, Action::Lock(mode) | Action::TryLock(mode) if same_side(mode))
            };
            if unlock.is_handover || self.events[..position].iter().filter(locks).any(|lock| self.thread_of(lock.context) == thread) {
                return None;
            }
            let is_kept = |(position, lock): &(usize, &Event)| {
                let locker = self.thread_of(lock.context);
                let undoes = |later: &Event| later.place == lock.place && later.action == unlock.action && self.thread_of(later.context) == locker;
                locker != thread && (self.contexts[thread].held_outside.contains(&lock.place) || !self.events[*position..].iter().any(undoes))
            };
            let (_, lock) = self.events.iter().enumerate().filter(|(_, event)| locks(event)).find(is_kept)?;
            Some(Finding::new(
                Lint::CrossThreadUnlock,
                format!("`{}` is unlocked by a thread that did not lock it", unlock.place),
                [(unlock.span, "unlocked on one thread"), (lock.span, "locked on another")],
                "lock and unlock on the same thread; for a deliberate handover, make a bare lock with `for_handover`",
            ))
        })
    }
}
