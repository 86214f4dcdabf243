//! The condition variable of the poisoning mutex.

use std::sync::LockResult;
use std::time::Duration;

use super::{MutexGuard, WaitTimeoutResult};

/// [`std::sync::Condvar`] on [`crate::Condvar`].
///
/// Each wait returns an error, with the guard inside, if the mutex is poisoned when it wakes.
#[derive(Default)]
pub struct Condvar(crate::Condvar);

impl std::fmt::Debug for Condvar {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

impl Condvar {
    /// Creates a condition variable with no waiters.
    pub const fn new() -> Self {
        Self(crate::Condvar::new())
    }

    /// Wakes the thread that has waited longest, if there is one.
    pub fn notify_one(&self) {
        self.0.notify_one();
    }

    /// Wakes all waiting threads.
    pub fn notify_all(&self) {
        self.0.notify_all();
    }

    /// Unlocks the mutex, sleeps until notified, and locks it again.
    #[track_caller]
    pub fn wait<'a, T>(&self, mut guard: MutexGuard<'a, T>) -> LockResult<MutexGuard<'a, T>> {
        self.0.wait(&mut guard.inner);
        guard.watch.flag.check(guard)
    }

    /// Waits for as long as `condition` holds.
    #[track_caller]
    pub fn wait_while<'a, T, F: FnMut(&mut T) -> bool>(
        &self,
        mut guard: MutexGuard<'a, T>,
        mut condition: F,
    ) -> LockResult<MutexGuard<'a, T>> {
        while condition(&mut guard) {
            guard = self.wait(guard)?;
        }
        Ok(guard)
    }

    /// Like [`wait`](Self::wait), but stops sleeping after `timeout`.
    #[track_caller]
    pub fn wait_timeout<'a, T>(
        &self,
        mut guard: MutexGuard<'a, T>,
        timeout: Duration,
    ) -> LockResult<(MutexGuard<'a, T>, WaitTimeoutResult)> {
        let result = self.0.wait_for(&mut guard.inner, timeout);
        guard.watch.flag.check((guard, result))
    }

    /// Waits for as long as `condition` holds, for at most `timeout`.
    #[track_caller]
    pub fn wait_timeout_while<'a, T, F: FnMut(&mut T) -> bool>(
        &self,
        mut guard: MutexGuard<'a, T>,
        timeout: Duration,
        mut condition: F,
    ) -> LockResult<(MutexGuard<'a, T>, WaitTimeoutResult)> {
        let flag = guard.watch.flag;
        // As in std, poison is looked for after each sleep, and not before the first.
        let (mut slept, mut poisoned) = (false, false);
        let go_on = |data: &mut T| {
            poisoned = std::mem::replace(&mut slept, true) && flag.check(()).is_err();
            !poisoned && condition(data)
        };
        let result = self.0.wait_while_for(&mut guard.inner, go_on, timeout);
        if poisoned { Err(super::PoisonError::new((guard, result))) } else { Ok((guard, result)) }
    }
}
