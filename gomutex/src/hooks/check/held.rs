//! The locks that the calling thread holds. No thread-local here has a destructor.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::sync::{Mutex, PoisonError};

use gomutex_order::{Access, Acquisition};

use super::lock_state::Checked;
use super::who::{self, Site};
use crate::hooks::{LockId, Mode};

/// Locks that a thread holds beyond this many add no edges to the order.
const CAPACITY: usize = 64;
/// How many unlocks of another thread's lock are remembered, so that the thread that locked it can
/// take it off its list.
const MAX_REMOTE_UNLOCKS: usize = 256;

#[derive(Clone, Copy)]
pub(super) struct Held {
    pub(super) instance: u64,
    pub(super) class: u64,
    pub(super) lock: LockId,
    pub(super) address: usize,
    pub(super) site: Site,
    pub(super) mode: Mode,
}

impl Held {
    #[inline(always)]
    pub(super) fn new(event: &Checked<'_>) -> Self {
        let (state, lock) = (event.state(), event.lock());
        Self {
            instance: state.instance(),
            class: state.class(lock),
            lock: *lock,
            address: event.address(),
            site: event.site(),
            mode: event.mode(),
        }
    }
}

impl Acquisition for Held {
    #[inline]
    fn instance(&self) -> u64 {
        self.instance
    }

    #[inline]
    fn class(&self) -> u64 {
        self.class
    }

    #[inline]
    fn is_named(&self) -> bool {
        self.lock.name().is_some()
    }

    #[inline]
    fn access(&self) -> Access {
        match self.mode {
            Mode::Read => Access::Shared,
            Mode::Upgradable => Access::Upgradable,
            Mode::Lock | Mode::Write => Access::Exclusive,
        }
    }
}

struct List {
    thread: Cell<u32>,
    acquisitions: Cell<u32>,
    len: Cell<usize>,
    /// The number of holds for which `entries` had no room.
    unlisted: Cell<usize>,
    /// How many entries of `REMOTE_UNLOCKS` this thread has seen.
    caught_up: Cell<u64>,
    entries: [Cell<Option<(u64, Held)>>; CAPACITY],
}

thread_local! {
    static LIST: List = const {
        List {
            thread: Cell::new(0),
            acquisitions: Cell::new(0),
            len: Cell::new(0),
            unlisted: Cell::new(0),
            caught_up: Cell::new(0),
            entries: [const { Cell::new(None) }; CAPACITY],
        }
    };
}

/// The latest unlocks by a thread other than the one that locked. Each entry has the number of the
/// thread that locked, and the lock's instance.
static REMOTE_UNLOCKS: Mutex<[(u32, u64); MAX_REMOTE_UNLOCKS]> =
    Mutex::new([(0, 0); MAX_REMOTE_UNLOCKS]);
static REMOTE_UNLOCK_COUNT: AtomicU64 = AtomicU64::new(0);

impl List {
    #[inline(always)]
    fn push(&self, held: Held) -> u64 {
        let number = self.acquisitions.replace(self.acquisitions.get().wrapping_add(1));
        let ticket = u64::from(self.thread.get()) << 32 | u64::from(number);
        match self.entries.get(self.len.get()) {
            Some(entry) => {
                entry.set(Some((ticket, held)));
                self.len.set(self.len.get() + 1);
            }
            None => self.unlisted.set(self.unlisted.get() + 1),
        }
        ticket
    }

    #[inline]
    fn is_behind(&self) -> bool {
        self.caught_up.get() != REMOTE_UNLOCK_COUNT.load(Relaxed)
    }

    /// Removes the latest entry that `matches`.
    #[inline]
    fn remove(&self, matches: impl Fn(u64, &Held) -> bool) -> bool {
        let entries = &self.entries[..self.len.get()];
        let found = entries
            .iter()
            .rposition(|entry| entry.get().is_some_and(|(ticket, held)| matches(ticket, &held)));
        let Some(position) = found else { return false };
        entries[position..].windows(2).for_each(|pair| pair[0].set(pair[1].get()));
        self.len.set(entries.len() - 1);
        true
    }

    #[cold]
    fn catch_up(&self) {
        let unlocks = REMOTE_UNLOCKS.lock().unwrap_or_else(PoisonError::into_inner);
        let count = REMOTE_UNLOCK_COUNT.load(Relaxed);
        let first = self.caught_up.replace(count);
        if count - first > MAX_REMOTE_UNLOCKS as u64 {
            // Some unlocks have been forgotten, so the list may name locks that are no longer held.
            // Emptying it may miss a finding, but invents none.
            return self.unlisted.set(self.unlisted.get() + self.len.replace(0));
        }
        for (locker, instance) in
            (first..count).map(|number| unlocks[number as usize % MAX_REMOTE_UNLOCKS])
        {
            if locker == self.thread.get() {
                self.remove(|_, held| held.instance == instance);
            }
        }
    }

    #[inline]
    fn current(&self) -> &Self {
        if self.is_behind() {
            self.catch_up();
        }
        self
    }
}

/// The calling thread's number, counted from 1 in order of first locking.
#[inline]
pub(super) fn thread() -> u32 {
    static LAST: AtomicU32 = AtomicU32::new(0);
    LIST.with(|list| {
        if list.thread.get() == 0 {
            std::hint::cold_path();
            list.thread.set(LAST.fetch_add(1, Relaxed).wrapping_add(1).max(1));
            who::remember_name(list.thread.get());
        }
        list.thread.get()
    })
}

/// The thread that a ticket was given to.
pub(super) fn thread_of(ticket: u64) -> Option<u32> {
    Some((ticket >> 32) as u32).filter(|thread| *thread != 0)
}

#[inline]
pub(super) fn is_empty() -> bool {
    LIST.with(|list| list.len.get() == 0)
}

/// The thread's holds, oldest first.
#[inline]
pub(super) fn iter() -> impl Iterator<Item = Held> {
    let len = LIST.with(|list| list.current().len.get());
    (0..len).filter_map(|index| LIST.with(|list| list.entries[index].get())).map(|(_, held)| held)
}

/// Lists a new hold, and returns its ticket.
#[inline(always)]
pub(super) fn push(event: &Checked<'_>) -> u64 {
    if LIST.with(|list| list.thread.get() == 0 || list.is_behind() || list.len.get() >= CAPACITY) {
        return push_slowly(Held::new(event));
    }
    let held = Held::new(event);
    LIST.with(
        #[inline(always)]
        |list| list.push(held),
    )
}

#[cold]
fn push_slowly(held: Held) -> u64 {
    thread();
    LIST.with(|list| list.current().push(held))
}

/// Takes the latest hold off the list, if it has this ticket. That is how nearly all holds end.
#[inline(always)]
pub(super) fn pop(ticket: u64) -> bool {
    LIST.with(
        #[inline(always)]
        |list| {
            let last = list.len.get().wrapping_sub(1);
            let is_latest = list
                .entries
                .get(last)
                .and_then(Cell::get)
                .is_some_and(|(listed, _)| listed == ticket);
            list.len.set(last.wrapping_add(usize::from(!is_latest)));
            is_latest
        },
    )
}

/// Takes a hold off the list, and says whether it was there. Without a ticket any hold of that lock
/// and mode will do.
pub(super) fn remove(instance: u64, mode: Mode, ticket: u64) -> bool {
    let matches = |listed, held: &Held| {
        held.instance == instance && (listed == ticket || (ticket == 0 && held.mode == mode))
    };
    LIST.with(|list| list.current().remove(matches))
}

/// Takes one off the count of holds that the list had no room for. Returns whether there was one.
pub(super) fn forget_unlisted() -> bool {
    LIST.with(|list| {
        list.unlisted.get().checked_sub(1).map(|left| list.unlisted.set(left)).is_some()
    })
}

/// Tells `locker` that it no longer holds a lock.
pub(super) fn released_elsewhere(locker: u32, instance: u64) {
    let mut unlocks = REMOTE_UNLOCKS.lock().unwrap_or_else(PoisonError::into_inner);
    unlocks[REMOTE_UNLOCK_COUNT.fetch_add(1, Relaxed) as usize % MAX_REMOTE_UNLOCKS] =
        (locker, instance);
}
