//! The holder's side: what an acquisition carries from the lock's taking to its release.
//!
//! Its cold function is `extern "C"` for the reason that `lock_state` gives.
#![allow(improper_ctypes_definitions)]

use std::cell::Cell;
use std::panic::Location;

use super::finished_wait::{self, Waited};
use super::lock_state::{ENDING, Ending, LockState};
use super::site::{Acquirer, CallSite, LockName};
use super::{sampler, store, thread};
use crate::Mode;
use crate::os::Nanos;

/// The recorder's state for one acquisition. The default belongs to none.
#[derive(Clone, Copy, Debug, Default)]
pub struct Hold {
    location: Option<&'static Location<'static>>,
    acquired_at: usize,
    /// When the hold began, or zero if nobody wanted to know.
    since: Nanos,
    pub(super) waited: Waited,
}

thread_local! {
    /// The thread's latest reads of locks that have no guards, by the lock's address.
    static STASH: [Cell<Option<(usize, Hold)>>; 8] = const { [const { Cell::new(None) }; 8] };
}

impl Hold {
    /// Call when the thread has got the lock.
    #[inline(always)]
    pub fn acquired(&mut self, lock: &LockState, site: CallSite) {
        self.location = Some(site.location);
        self.acquired_at = sampler::here();
        self.since = lock.enter(site, self.waited.bits() != 0);
    }

    /// Call just before the lock is released.
    #[inline(always)]
    pub fn releasing(&mut self, lock: &LockState, mode: Mode) {
        // From here on `since` only says whether the hold left any work.
        self.since = lock.leave(self.location, mode, self.since).into();
    }

    /// Call after the lock has been released. `lock` gives its name, if that is needed.
    #[inline(always)]
    pub fn released(&self, mode: Mode, lock: impl FnOnce() -> LockName) {
        if self.waited.bits() | self.since != 0 {
            std::hint::cold_path();
            Self::report(lock, self.location, mode, self.acquired_at, self.waited, self.since != 0);
        }
    }

    #[cold]
    #[inline(never)]
    extern "C" fn report(
        lock: impl FnOnce() -> LockName,
        location: Option<&'static Location<'static>>,
        mode: Mode,
        acquired_at: usize,
        waited: Waited,
        has_ending: bool,
    ) {
        finished_wait::count_deferred();
        let Ending { held, blamed } = if has_ending { ENDING.get() } else { Ending::default() };
        let (Some(location), Some(store)) = (location, store::existing()) else { return };
        let acquirer = Acquirer { lock: lock(), site: CallSite { location, mode } };
        if held != 0 && !thread::is_muted() {
            store.add_hold(acquirer, held);
        }
        waited.report(acquirer, acquired_at, blamed);
    }

    /// Keeps the state of a read that has no guard to keep it in.
    pub fn stash(self, lock: &LockState) {
        STASH.with(|stash| {
            // Once the stash is full of reads that other threads released, the oldest goes.
            let mut entry = Some((lock.address(), self));
            for slot in stash {
                entry = slot.replace(entry);
                if entry.is_none() {
                    break;
                }
            }
        });
    }

    /// Takes back what this thread stashed for `lock`, or else returns the default.
    pub fn unstash(lock: &LockState) -> Self {
        STASH.with(|stash| {
            let slot =
                stash.iter().find(|slot| slot.get().is_some_and(|(key, _)| key == lock.address()));
            slot.and_then(Cell::take).map_or_else(Self::default, |(_, hold)| hold)
        })
    }
}
