//! The condition variable.

use std::fmt;
use std::time::{Duration, Instant};

use lock_api::{RawCondvar as _, WaitTimeoutResult};

use crate::MutexGuard;
use crate::hooks::Hooks;
use crate::policy::Policy;
use crate::raw::RawCondvar;
use crate::sys::Timeout;

/// A condition variable with no spurious wake-ups. It works with a mutex of any policy.
///
/// In a profile, waiting for a notification is not contention. Taking the mutex again afterwards
/// is, and its site is the line that waited.
///
/// ```
/// use gomutex::{Condvar, Mutex};
///
/// let (ready, changed) = (Mutex::new(false), Condvar::new());
/// std::thread::scope(|scope| {
///     scope.spawn(|| {
///         *ready.lock() = true;
///         changed.notify_one();
///     });
///     changed.wait_while(&mut ready.lock(), |ready| !*ready);
/// });
/// ```
pub struct Condvar(RawCondvar);

impl Condvar {
    /// Creates a condition variable with no waiters.
    pub const fn new() -> Self {
        Self(RawCondvar::INIT)
    }

    /// The raw condition variable.
    pub fn raw(&self) -> &RawCondvar {
        &self.0
    }

    /// Wakes the thread that has waited longest. Returns whether there was one.
    #[inline]
    pub fn notify_one(&self) -> bool {
        self.0.notify_one()
    }

    /// Wakes all waiting threads, and returns how many there were.
    #[inline]
    pub fn notify_all(&self) -> usize {
        self.0.notify_all()
    }

    /// Unlocks the mutex, sleeps until notified, and locks it again.
    #[track_caller]
    pub fn wait<T: ?Sized>(&self, guard: &mut MutexGuard<'_, T, impl Policy, impl Hooks>) {
        self.0.wait_on(guard, Timeout::Never);
    }

    /// Like [`wait`](Self::wait), but stops sleeping after `timeout`.
    #[track_caller]
    pub fn wait_for<T: ?Sized>(
        &self,
        guard: &mut MutexGuard<'_, T, impl Policy, impl Hooks>,
        timeout: Duration,
    ) -> WaitTimeoutResult {
        self.0.wait_on(guard, Timeout::For(timeout))
    }

    /// Like [`wait`](Self::wait), but stops sleeping at `deadline`.
    #[track_caller]
    pub fn wait_until<T: ?Sized>(
        &self,
        guard: &mut MutexGuard<'_, T, impl Policy, impl Hooks>,
        deadline: Instant,
    ) -> WaitTimeoutResult {
        self.0.wait_on(guard, Timeout::Until(deadline))
    }

    /// Waits for as long as `condition` holds.
    #[track_caller]
    pub fn wait_while<T: ?Sized, F: FnMut(&mut T) -> bool>(
        &self,
        guard: &mut MutexGuard<'_, T, impl Policy, impl Hooks>,
        condition: F,
    ) {
        self.0.wait_while(guard, condition, Timeout::Never);
    }

    /// Waits for as long as `condition` holds, for at most `timeout`. It has timed out only if the
    /// condition still holds.
    #[track_caller]
    pub fn wait_while_for<T: ?Sized, F: FnMut(&mut T) -> bool>(
        &self,
        guard: &mut MutexGuard<'_, T, impl Policy, impl Hooks>,
        condition: F,
        timeout: Duration,
    ) -> WaitTimeoutResult {
        self.0.wait_while(guard, condition, Timeout::For(timeout))
    }

    /// Waits for as long as `condition` holds, until `deadline` at the latest. It has timed out
    /// only if the condition still holds.
    #[track_caller]
    pub fn wait_while_until<T: ?Sized, F: FnMut(&mut T) -> bool>(
        &self,
        guard: &mut MutexGuard<'_, T, impl Policy, impl Hooks>,
        condition: F,
        deadline: Instant,
    ) -> WaitTimeoutResult {
        self.0.wait_while(guard, condition, Timeout::Until(deadline))
    }
}

impl Default for Condvar {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Condvar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Condvar").finish_non_exhaustive()
    }
}
