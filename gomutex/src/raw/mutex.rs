//! The raw mutex.

use std::fmt;
use std::time::{Duration, Instant};

use crate::hooks::{DefaultHooks, Hooked, Hooks, LockId, Release, Request, Token};
use crate::machine::{Access, MutexMachine};
use crate::policy::{Adaptive, Handoff, Policy};
use crate::sys::Timeout;

/// The raw lock of [`Mutex`](crate::Mutex), for use with [`lock_api`].
pub type RawMutex = RawMutexWith<Adaptive>;

/// The raw lock of [`FairMutex`](crate::FairMutex), for use with [`lock_api`].
pub type RawFairMutex = RawMutexWith<Handoff>;

/// The raw lock of [`MutexWith`](crate::MutexWith), for use with [`lock_api`].
pub struct RawMutexWith<P: Policy, H: Hooks = DefaultHooks>(pub(super) Hooked<MutexMachine<P>, H>);

impl<P: Policy, H: Hooks> RawMutexWith<P, H> {
    pub(crate) const fn new(id: LockId) -> Self {
        Self(Hooked::new(id))
    }
}

// SAFETY: `Hooked` and the state machine meet the contract, as the parent module explains.
unsafe impl<P: Policy, H: Hooks> lock_api::RawMutex for RawMutexWith<P, H> {
    const INIT: Self = Self::new(LockId::RAW);
    type Guard = Token<H>;

    #[inline]
    #[track_caller]
    fn lock(&self) -> Token<H> {
        self.0.lock(Request::new(Access::Write))
    }

    #[inline]
    #[track_caller]
    fn try_lock(&self) -> Option<Token<H>> {
        self.0.try_lock(Request::new(Access::Write))
    }

    #[inline]
    #[track_caller]
    unsafe fn unlock(&self, token: Token<H>) {
        self.0.unlock(Request::new(Access::Write), token, Release::Plain);
    }

    #[inline]
    fn is_locked(&self) -> bool {
        self.0.machine.is_locked()
    }
}

// SAFETY: `Hooked` and the state machine meet the contract, as the parent module explains.
unsafe impl<P: Policy, H: Hooks> lock_api::RawMutexFair for RawMutexWith<P, H> {
    #[inline]
    #[track_caller]
    unsafe fn unlock_fair(&self, token: Token<H>) {
        self.0.unlock(Request::new(Access::Write), token, Release::Fair);
    }

    #[inline]
    #[track_caller]
    unsafe fn bump(&self, token: &mut Token<H>) {
        self.0.bump(Request::new(Access::Write), token);
    }
}

// SAFETY: `Hooked` and the state machine meet the contract, as the parent module explains.
unsafe impl<P: Policy, H: Hooks> lock_api::RawMutexTimed for RawMutexWith<P, H> {
    type Duration = Duration;
    type Instant = Instant;

    #[inline]
    #[track_caller]
    fn try_lock_for(&self, timeout: Duration) -> Option<Token<H>> {
        self.0.lock_within(Request::new(Access::Write), Timeout::For(timeout))
    }

    #[inline]
    #[track_caller]
    fn try_lock_until(&self, timeout: Instant) -> Option<Token<H>> {
        self.0.lock_within(Request::new(Access::Write), Timeout::Until(timeout))
    }
}

impl<P: Policy, H: Hooks> fmt::Debug for RawMutexWith<P, H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RawMutex").field("locked", &self.0.machine.is_locked()).finish()
    }
}
