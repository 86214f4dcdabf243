//! The poisoning mutex.

use std::sync::{LockResult, TryLockError, TryLockResult};
use std::time::{Duration, Instant};

use super::flag::{Flag, PanicWatch};

/// [`std::sync::Mutex`] on [`crate::Mutex`].
pub struct Mutex<T: ?Sized> {
    poison: Flag,
    inner: crate::Mutex<T>,
}

/// Holds a [`Mutex`] until dropped, and poisons it if a panic does the dropping.
#[must_use = "the mutex is unlocked at once if this is not kept"]
#[clippy::has_significant_drop]
pub struct MutexGuard<'a, T: ?Sized> {
    pub(super) watch: PanicWatch<'a>,
    pub(super) inner: crate::MutexGuard<'a, T>,
}

super::poisoning_lock!(Mutex, debug under try_lock, serialize under lock);
super::poisoning_guard!(mut MutexGuard);

impl<T: ?Sized> Mutex<T> {
    /// Waits for the mutex. If it is poisoned, the guard is inside the error.
    #[inline]
    #[track_caller]
    pub fn lock(&self) -> LockResult<MutexGuard<'_, T>> {
        self.guard(self.inner.lock())
    }

    /// Takes the mutex, if that needs no wait.
    #[inline]
    #[track_caller]
    pub fn try_lock(&self) -> TryLockResult<MutexGuard<'_, T>> {
        self.try_guard(self.inner.try_lock())
    }

    /// Waits for the mutex for at most `timeout`.
    #[track_caller]
    pub fn try_lock_for(&self, timeout: Duration) -> TryLockResult<MutexGuard<'_, T>> {
        self.try_guard(self.inner.try_lock_for(timeout))
    }

    /// Waits for the mutex until `deadline` at the latest.
    #[track_caller]
    pub fn try_lock_until(&self, deadline: Instant) -> TryLockResult<MutexGuard<'_, T>> {
        self.try_guard(self.inner.try_lock_until(deadline))
    }

    #[inline]
    fn guard<'a>(&'a self, inner: crate::MutexGuard<'a, T>) -> LockResult<MutexGuard<'a, T>> {
        self.poison.check(MutexGuard { watch: self.poison.watch(), inner })
    }

    #[inline]
    fn try_guard<'a>(
        &'a self,
        inner: Option<crate::MutexGuard<'a, T>>,
    ) -> TryLockResult<MutexGuard<'a, T>> {
        Ok(self.guard(inner.ok_or(TryLockError::WouldBlock)?)?)
    }
}
