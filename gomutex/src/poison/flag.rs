//! The poison flag. The lock orders the accesses to it, so they are `Relaxed`.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{LockResult, PoisonError};
use std::thread;

pub(super) struct Flag(AtomicBool);

impl Flag {
    pub(super) const fn new() -> Self {
        Self(AtomicBool::new(false))
    }

    #[inline]
    pub(super) fn check<T>(&self, value: T) -> LockResult<T> {
        if self.0.load(Relaxed) { Err(PoisonError::new(value)) } else { Ok(value) }
    }

    pub(super) fn clear(&self) {
        self.0.store(false, Relaxed);
    }

    #[inline]
    pub(super) fn watch(&self) -> PanicWatch<'_> {
        PanicWatch { flag: self, was_panicking: thread::panicking() }
    }
}

/// Sets the flag if it is dropped by a panic that began after it was made. A guard must drop it
/// before it unlocks.
pub(super) struct PanicWatch<'a> {
    pub(super) flag: &'a Flag,
    was_panicking: bool,
}

impl Drop for PanicWatch<'_> {
    #[inline]
    fn drop(&mut self) {
        if !self.was_panicking && thread::panicking() {
            self.flag.0.store(true, Relaxed);
        }
    }
}
