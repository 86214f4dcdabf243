//! The raw condition variable.

use std::cell::Cell;
use std::fmt;
use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::time::{Duration, Instant};

use lock_api::{MutexGuard, WaitTimeoutResult};

use super::{RawMutex, RawMutexWith};
use crate::hooks::{DefaultHooks, Hooks, Release, Request, Token};
use crate::machine::{Access, CondvarMachine};
use crate::policy::Policy;
use crate::sys::{Deadline, Timeout};

/// The raw form of [`Condvar`](crate::Condvar), for use with [`lock_api`] and [`RawMutex`].
///
/// It has no spurious wake-ups, and its counts of notified threads are exact.
pub struct RawCondvar(pub(crate) CondvarMachine);

impl RawCondvar {
    /// Waits on a guard of any policy and hooks, and names the caller as the line that relocks.
    #[track_caller]
    pub(crate) fn wait_on<T: ?Sized, P: Policy, H: Hooks>(
        &self,
        guard: &mut MutexGuard<'_, RawMutexWith<P, H>, T>,
        timeout: Timeout,
    ) -> WaitTimeoutResult {
        self.relay(timeout).wait_for(guard, Duration::MAX)
    }

    /// Like `wait_on`, for as long as `condition` holds.
    #[track_caller]
    pub(crate) fn wait_while<T: ?Sized, P: Policy, H: Hooks>(
        &self,
        guard: &mut MutexGuard<'_, RawMutexWith<P, H>, T>,
        condition: impl FnMut(&mut T) -> bool,
        timeout: Timeout,
    ) -> WaitTimeoutResult {
        let relay = self.relay(timeout);
        relay.raw().has_condition.set(true);
        relay.wait_while_for(guard, condition, Duration::MAX)
    }

    #[track_caller]
    fn relay<P: Policy, H: Hooks>(&self, timeout: Timeout) -> lock_api::Condvar<Relay<'_, P, H>> {
        let relay = lock_api::Condvar::<Relay<'_, P, H>>::new();
        relay.raw().call.set(Some((self, Request::new(Access::Write), timeout.start())));
        relay
    }

    /// Returns whether the wait timed out. The mutex is held again even if this unwinds.
    fn sleep<P: Policy, H: Hooks>(
        &self,
        mutex: &RawMutexWith<P, H>,
        token: &mut Token<H>,
        request: Request,
        deadline: Deadline,
    ) -> bool {
        let mut notified = false;
        mutex.0.unlocked(Request { after_notify: true, ..request }, token, |token| {
            // A thread that is past its deadline does not join the queue. There, a stream of
            // notifications could keep the caller's loop going for ever.
            if deadline.has_passed() {
                return mutex.0.unlock(request, token, Release::Plain);
            }
            let mut unlocked = Ok(());
            notified = self.0.wait(|| {
                let unlock = || mutex.0.unlock(request, token, Release::Plain);
                unlocked = catch_unwind(AssertUnwindSafe(unlock));
                if unlocked.is_ok() { deadline } else { Deadline::PASSED }
            });
            if let Err(panic) = unlocked {
                // This thread is about to panic, so it passes on any notification that it received.
                self.0.notify(notified.into());
                resume_unwind(panic);
            }
        });
        !notified
    }
}

// SAFETY: the thread is queued before the mutex is released, and `sleep` restores the guard.
unsafe impl lock_api::RawCondvar for RawCondvar {
    const INIT: Self = Self(CondvarMachine::new());
    type RawMutex = RawMutex;

    #[track_caller]
    unsafe fn wait(&self, mutex: &RawMutex, token: &mut Token<DefaultHooks>) {
        self.sleep(mutex, token, Request::new(Access::Write), Deadline::NEVER);
    }

    #[inline]
    fn notify_one(&self) -> bool {
        self.0.notify(1) == 1
    }

    #[inline]
    fn notify_all(&self) -> usize {
        self.0.notify(usize::MAX)
    }
}

// SAFETY: as above.
unsafe impl lock_api::RawCondvarTimed for RawCondvar {
    fn checked_duration_to_instant(timeout: &Duration) -> Option<Instant> {
        Instant::now().checked_add(*timeout)
    }

    #[track_caller]
    unsafe fn wait_until(
        &self,
        mutex: &RawMutex,
        token: &mut Token<DefaultHooks>,
        timeout: &Instant,
    ) -> bool {
        self.sleep(mutex, token, Request::new(Access::Write), Timeout::Until(*timeout).start())
    }
}

impl fmt::Debug for RawCondvar {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RawCondvar").finish_non_exhaustive()
    }
}

/// Gives access to the token inside a guard. lock_api passes that token only to a raw condition
/// variable, which is tied to one type of mutex, so a relay poses as one. A relay lives for one
/// call, and carries that call's line and deadline. It ignores the timeout that lock_api passes.
struct Relay<'a, P, H> {
    call: Cell<Option<(&'a RawCondvar, Request, Deadline)>>,
    /// Whether the caller waits again after a notification. If so, a notification after the
    /// deadline counts as a timeout, which ends the caller's loop.
    has_condition: Cell<bool>,
    mutex: PhantomData<fn() -> (P, H)>,
}

impl<P: Policy, H: Hooks> Relay<'_, P, H> {
    fn sleep(&self, mutex: &RawMutexWith<P, H>, token: &mut Token<H>) -> bool {
        let (condvar, request, deadline) = self.call.get().expect("`relay` sets the call");
        condvar.sleep(mutex, token, request, deadline)
            || (self.has_condition.get() && deadline.has_passed())
    }
}

// SAFETY: waits are the real condition variable's, and nobody can reach a relay to notify it.
unsafe impl<P: Policy, H: Hooks> lock_api::RawCondvar for Relay<'_, P, H> {
    const INIT: Self =
        Self { call: Cell::new(None), has_condition: Cell::new(false), mutex: PhantomData };
    type RawMutex = RawMutexWith<P, H>;

    unsafe fn wait(&self, mutex: &Self::RawMutex, token: &mut Token<H>) {
        self.sleep(mutex, token);
    }

    fn notify_one(&self) -> bool {
        unreachable!("a relay is only waited on")
    }

    fn notify_all(&self) -> usize {
        unreachable!("a relay is only waited on")
    }
}

// SAFETY: as above.
unsafe impl<P: Policy, H: Hooks> lock_api::RawCondvarTimed for Relay<'_, P, H> {
    fn checked_duration_to_instant(_: &Duration) -> Option<Instant> {
        Some(Instant::now())
    }

    unsafe fn wait_until(&self, mutex: &Self::RawMutex, token: &mut Token<H>, _: &Instant) -> bool {
        self.sleep(mutex, token)
    }

    unsafe fn wait_for(&self, mutex: &Self::RawMutex, token: &mut Token<H>, _: &Duration) -> bool {
        self.sleep(mutex, token)
    }
}
