//! The holder's side: the state that a thread keeps from acquiring a lock until it has released it.
//!
//! The cold function here is `extern "C"` so that the compiler knows it does not unwind. The module
//! `lock_state` explains why that matters.
#![allow(improper_ctypes_definitions)]

use std::cell::Cell;
use std::panic::Location;

use super::finished_wait::{self, FinishedWait};
use super::lock_state::{AFTER_RELEASE, AfterRelease, LockState};
use super::site::{Acquirer, CallSite, LockName};
use super::{sampler, store, thread};
use crate::Mode;
use crate::os::Nanos;

/// The recorder's state for one acquisition. The default value stands for no acquisition.
#[derive(Clone, Copy, Debug, Default)]
pub struct Hold {
    location: Option<&'static Location<'static>>,
    acquired_at: usize,
    /// When the hold began, or zero if it is not being timed.
    since: Nanos,
    pub(super) wait: FinishedWait,
}

thread_local! {
    /// The state of the thread's latest read locks that have no guard to keep it, by the lock's address.
    static STASH: [Cell<Option<(usize, Hold)>>; 8] = const { [const { Cell::new(None) }; 8] };
}

impl Hold {
    /// Call when the thread has got the lock.
    #[inline(always)]
    pub fn acquired(&mut self, lock: &LockState, site: CallSite) {
        self.location = Some(site.location);
        self.acquired_at = sampler::here();
        self.since = lock.enter(site, self.wait.bits() != 0);
    }

    /// Call just before the lock is released.
    #[inline(always)]
    pub fn releasing(&mut self, lock: &LockState, mode: Mode) {
        // From here on, `since` is only a flag that says whether `released` has work to do.
        self.since = lock.leave(self.location, mode, self.since).into();
    }

    /// Call after the lock has been released. `lock` gives its name, if that is needed.
    #[inline(always)]
    pub fn released(&self, mode: Mode, lock: impl FnOnce() -> LockName) {
        if self.wait.bits() | self.since != 0 {
            std::hint::cold_path();
            Self::report(lock, self.location, mode, self.acquired_at, self.wait, self.since != 0);
        }
    }

    #[cold]
    #[inline(never)]
    extern "C" fn report(
        lock: impl FnOnce() -> LockName,
        location: Option<&'static Location<'static>>,
        mode: Mode,
        acquired_at: usize,
        wait: FinishedWait,
        has_work: bool,
    ) {
        finished_wait::count_deferred();
        let AfterRelease { held, blamed } =
            if has_work { AFTER_RELEASE.get() } else { AfterRelease::default() };
        let (Some(location), Some(store)) = (location, store::existing()) else { return };
        let acquirer = Acquirer { lock: lock(), site: CallSite { location, mode } };
        if held != 0 && !thread::is_muted() {
            store.add_hold(acquirer, held);
        }
        wait.report(acquirer, acquired_at, blamed);
    }

    /// Keeps the state of a read that has no guard to keep it in.
    pub fn stash(self, lock: &LockState) {
        STASH.with(|stash| {
            // A read that another thread releases is never taken back. If the stash is full, its oldest
            // entry is dropped.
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
