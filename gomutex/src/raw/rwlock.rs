//! The raw reader-writer lock.

use std::fmt;
use std::time::{Duration, Instant};

use crate::hooks::{DefaultHooks, Hooked, Hooks, LockId, Release, Request, Token};
use crate::machine::Access::{self, Read, Upgradable, Upgrade, Write};
use crate::machine::{Machine, RwMachine};
use crate::policy::{Adaptive, Policy};
use crate::sys::Timeout;

/// The raw lock of [`RwLock`](crate::RwLock), for use with [`lock_api`].
pub type RawRwLock = RawRwLockWith<Adaptive>;

/// The raw lock of [`RwLockWith`](crate::RwLockWith), for use with [`lock_api`].
pub struct RawRwLockWith<P: Policy, H: Hooks = DefaultHooks>(Hooked<RwMachine<P>, H>);

type Upgraded<H> = Result<Token<H>, Token<H>>;

impl<P: Policy, H: Hooks> RawRwLockWith<P, H> {
    pub(crate) const fn new(id: LockId) -> Self {
        Self(Hooked::new(id))
    }

    #[track_caller]
    fn try_upgrade_by(
        &self,
        token: Token<H>,
        upgrade: impl FnOnce(Request) -> Option<Token<H>>,
    ) -> Upgraded<H> {
        let (from, to) = (Request::new(Upgradable), Request::new(Upgrade));
        self.0.converting(from, token, || upgrade(to)).ok_or_else(|| self.0.report_granted(from))
    }

    #[track_caller]
    fn downgrade_to_read(&self, from: Access, token: Token<H>) -> Token<H> {
        self.0.report_releasing(Request::new(from), token);
        self.0.machine.downgrade(from);
        self.0.report_granted(Request::new(Read))
    }
}

/// Writes the trait methods that differ only in their access.
macro_rules! methods {
    (lock $($access:ident: $lock:ident, $try_lock:ident, $unlock:ident;)*) => {$(
        #[inline]
        #[track_caller]
        fn $lock(&self) -> Token<H> {
            self.0.lock(Request::new($access))
        }

        #[inline]
        #[track_caller]
        fn $try_lock(&self) -> Option<Token<H>> {
            self.0.try_lock(Request::new($access))
        }

        #[inline]
        #[track_caller]
        unsafe fn $unlock(&self, token: Token<H>) {
            self.0.unlock(Request::new($access), token, Release::Plain);
        }
    )*};
    (fair $($access:ident: $unlock:ident, $bump:ident;)*) => {$(
        #[inline]
        #[track_caller]
        unsafe fn $unlock(&self, token: Token<H>) {
            self.0.unlock(Request::new($access), token, Release::Fair);
        }

        #[inline]
        #[track_caller]
        unsafe fn $bump(&self, token: &mut Token<H>) {
            self.0.bump(Request::new($access), token);
        }
    )*};
    (timed $($access:ident: $lock_for:ident, $lock_until:ident;)*) => {$(
        #[inline]
        #[track_caller]
        fn $lock_for(&self, timeout: Duration) -> Option<Token<H>> {
            self.0.lock_within(Request::new($access), Timeout::For(timeout))
        }

        #[inline]
        #[track_caller]
        fn $lock_until(&self, timeout: Instant) -> Option<Token<H>> {
            self.0.lock_within(Request::new($access), Timeout::Until(timeout))
        }
    )*};
}

// SAFETY: `Hooked` and the state machine meet the contract, as the parent module explains.
unsafe impl<P: Policy, H: Hooks> lock_api::RawRwLock for RawRwLockWith<P, H> {
    const INIT: Self = Self::new(LockId::RAW);
    type SharedGuard = Token<H>;
    type ExclusiveGuard = Token<H>;

    methods! { lock
        Read: lock_shared, try_lock_shared, unlock_shared;
        Write: lock_exclusive, try_lock_exclusive, unlock_exclusive;
    }

    #[inline]
    fn is_locked(&self) -> bool {
        self.0.machine.is_locked()
    }

    #[inline]
    fn is_locked_exclusive(&self) -> bool {
        self.0.machine.is_locked_exclusive()
    }
}

// SAFETY: `Hooked` and the state machine meet the contract, as the parent module explains.
unsafe impl<P: Policy, H: Hooks> lock_api::RawRwLockFair for RawRwLockWith<P, H> {
    methods! { fair
        Read: unlock_shared_fair, bump_shared;
        Write: unlock_exclusive_fair, bump_exclusive;
    }
}

// SAFETY: `Hooked` and the state machine meet the contract, as the parent module explains.
unsafe impl<P: Policy, H: Hooks> lock_api::RawRwLockTimed for RawRwLockWith<P, H> {
    type Duration = Duration;
    type Instant = Instant;

    methods! { timed
        Read: try_lock_shared_for, try_lock_shared_until;
        Write: try_lock_exclusive_for, try_lock_exclusive_until;
    }
}

// SAFETY: the reader is counted before the writer leaves, so no other writer gets in between.
unsafe impl<P: Policy, H: Hooks> lock_api::RawRwLockDowngrade for RawRwLockWith<P, H> {
    #[track_caller]
    unsafe fn downgrade(&self, token: Token<H>) -> Token<H> {
        self.downgrade_to_read(Write, token)
    }
}

// SAFETY: an upgradable read holds the writers' mutex, so there is one at a time and no writer. An
// upgrade that fails keeps that mutex.
unsafe impl<P: Policy, H: Hooks> lock_api::RawRwLockUpgrade for RawRwLockWith<P, H> {
    type UpgradableGuard = Token<H>;

    methods! { lock Upgradable: lock_upgradable, try_lock_upgradable, unlock_upgradable; }

    #[track_caller]
    unsafe fn upgrade(&self, token: Token<H>) -> Token<H> {
        let to = Request::new(Upgrade);
        self.0.converting(Request::new(Upgradable), token, || self.0.lock(to))
    }

    #[track_caller]
    unsafe fn try_upgrade(&self, token: Token<H>) -> Upgraded<H> {
        self.try_upgrade_by(token, |to| self.0.try_lock(to))
    }
}

// SAFETY: `Hooked` and the state machine meet the contract, as the parent module explains.
unsafe impl<P: Policy, H: Hooks> lock_api::RawRwLockUpgradeFair for RawRwLockWith<P, H> {
    methods! { fair Upgradable: unlock_upgradable_fair, bump_upgradable; }
}

// SAFETY: both conversions hold the writers' mutex until the new access is in place.
unsafe impl<P: Policy, H: Hooks> lock_api::RawRwLockUpgradeDowngrade for RawRwLockWith<P, H> {
    #[track_caller]
    unsafe fn downgrade_upgradable(&self, token: Token<H>) -> Token<H> {
        self.downgrade_to_read(Upgradable, token)
    }

    #[track_caller]
    unsafe fn downgrade_to_upgradable(&self, token: Token<H>) -> Token<H> {
        self.0.report_releasing(Request::new(Write), token);
        self.0.machine.release(Upgrade);
        self.0.report_granted(Request::new(Upgradable))
    }
}

// SAFETY: as for `RawRwLockUpgrade`.
unsafe impl<P: Policy, H: Hooks> lock_api::RawRwLockUpgradeTimed for RawRwLockWith<P, H> {
    methods! { timed Upgradable: try_lock_upgradable_for, try_lock_upgradable_until; }

    #[track_caller]
    unsafe fn try_upgrade_for(&self, token: Token<H>, timeout: Duration) -> Upgraded<H> {
        self.try_upgrade_by(token, |to| self.0.lock_within(to, Timeout::For(timeout)))
    }

    #[track_caller]
    unsafe fn try_upgrade_until(&self, token: Token<H>, timeout: Instant) -> Upgraded<H> {
        self.try_upgrade_by(token, |to| self.0.lock_within(to, Timeout::Until(timeout)))
    }
}

impl<P: Policy, H: Hooks> fmt::Debug for RawRwLockWith<P, H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RawRwLock").field("locked", &self.0.machine.is_locked()).finish()
    }
}
