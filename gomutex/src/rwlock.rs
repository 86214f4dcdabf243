//! The reader-writer lock and its guards.

use std::time::{Duration, Instant};

#[cfg(feature = "arc_lock")]
use lock_api::{ArcRwLockReadGuard, ArcRwLockUpgradableReadGuard, ArcRwLockWriteGuard};

use crate::hooks::{DefaultHooks, Hooks, LockId};
use crate::policy::{Adaptive, Policy};
use crate::raw::RawRwLockWith;
use crate::wrapper::{delegate, lock_wrapper};

/// A reader-writer lock that starves neither side. It does not poison.
///
/// A waiting writer turns new readers away, so **a second read on one thread can deadlock**.
/// Acquiring more than 2²⁷ reads at once panics.
///
/// ```
/// use gomutex::{RwLock, RwLockUpgradableReadGuard};
///
/// let config = RwLock::named("config", 1);
/// assert_eq!(*config.read(), 1);
///
/// let current = config.upgradable_read();
/// if *current < 2 {
///     *RwLockUpgradableReadGuard::upgrade(current) = 2;
/// }
/// ```
pub type RwLock<T> = RwLockWith<T, Adaptive>;

/// Holds shared access until dropped. It cannot be sent to another thread.
pub type RwLockReadGuard<'a, T, P = Adaptive, H = DefaultHooks> =
    lock_api::RwLockReadGuard<'a, RawRwLockWith<P, H>, T>;

/// Holds exclusive access until dropped. It cannot be sent to another thread.
pub type RwLockWriteGuard<'a, T, P = Adaptive, H = DefaultHooks> =
    lock_api::RwLockWriteGuard<'a, RawRwLockWith<P, H>, T>;

/// Holds shared access that can become exclusive with no writer getting in between.
pub type RwLockUpgradableReadGuard<'a, T, P = Adaptive, H = DefaultHooks> =
    lock_api::RwLockUpgradableReadGuard<'a, RawRwLockWith<P, H>, T>;

/// A [`RwLockReadGuard`] for a part of the data.
pub type MappedRwLockReadGuard<'a, T, P = Adaptive, H = DefaultHooks> =
    lock_api::MappedRwLockReadGuard<'a, RawRwLockWith<P, H>, T>;

/// A [`RwLockWriteGuard`] for a part of the data.
pub type MappedRwLockWriteGuard<'a, T, P = Adaptive, H = DefaultHooks> =
    lock_api::MappedRwLockWriteGuard<'a, RawRwLockWith<P, H>, T>;

/// A reader-writer lock with a chosen [policy](crate::policy) and [hooks](crate::hooks).
///
/// The policy orders the writers among themselves. Under `Adaptive`, readers also spin, and on a
/// very busy lock a reader may lose eight races against writers before it is let in. Under the
/// others, the readers that wait for one writer always go before the next.
///
/// It dereferences to [`lock_api::RwLock`], which has the unsafe methods.
#[repr(transparent)]
pub struct RwLockWith<T: ?Sized, P: Policy, H: Hooks = DefaultHooks>(Inner<T, P, H>);

type Inner<T, P, H> = lock_api::RwLock<RawRwLockWith<P, H>, T>;

lock_wrapper!(RwLockWith<T, P: Policy, H: Hooks>, Inner<T, P, H>, serialize under read);

impl<T, P: Policy, H: Hooks> RwLockWith<T, P, H> {
    #[inline]
    pub(crate) const fn with_id(id: LockId, value: T) -> Self {
        Self::from_raw(RawRwLockWith::new(id), value)
    }

    /// Creates a lock from a raw one.
    #[inline]
    pub const fn from_raw(raw: RawRwLockWith<P, H>, value: T) -> Self {
        Self(Inner::from_raw(raw, value))
    }

    /// Consumes the lock and returns the raw lock and the data.
    #[inline]
    pub fn into_inner_with_raw(self) -> (RawRwLockWith<P, H>, T) {
        self.0.into_inner_with_raw()
    }
}

impl<T: ?Sized, P: Policy, H: Hooks> RwLockWith<T, P, H> {
    delegate! {
        /// Waits for shared access.
        fn read() -> RwLockReadGuard<'_, T, P, H>;
        /// Takes shared access, unless a writer holds the lock or waits for its readers.
        fn try_read() -> Option<RwLockReadGuard<'_, T, P, H>>;
        /// Waits for shared access for at most `timeout`.
        fn try_read_for(timeout: Duration) -> Option<RwLockReadGuard<'_, T, P, H>>;
        /// Waits for shared access until `deadline` at the latest.
        fn try_read_until(deadline: Instant) -> Option<RwLockReadGuard<'_, T, P, H>>;

        /// Waits for exclusive access.
        fn write() -> RwLockWriteGuard<'_, T, P, H>;
        /// Takes exclusive access, if the lock is free.
        fn try_write() -> Option<RwLockWriteGuard<'_, T, P, H>>;
        /// Waits for exclusive access for at most `timeout`.
        fn try_write_for(timeout: Duration) -> Option<RwLockWriteGuard<'_, T, P, H>>;
        /// Waits for exclusive access until `deadline` at the latest.
        fn try_write_until(deadline: Instant) -> Option<RwLockWriteGuard<'_, T, P, H>>;

        /// Waits for shared access that excludes writers and other upgradable reads.
        fn upgradable_read() -> RwLockUpgradableReadGuard<'_, T, P, H>;
        /// Takes an upgradable read, if that needs no wait.
        fn try_upgradable_read() -> Option<RwLockUpgradableReadGuard<'_, T, P, H>>;
        /// Waits for an upgradable read for at most `timeout`.
        fn try_upgradable_read_for(timeout: Duration) -> Option<RwLockUpgradableReadGuard<'_, T, P, H>>;
        /// Waits for an upgradable read until `deadline` at the latest.
        fn try_upgradable_read_until(deadline: Instant) -> Option<RwLockUpgradableReadGuard<'_, T, P, H>>;

        /// Whether a writer holds the lock. The answer may be out of date at once.
        fn is_locked_exclusive() -> bool;
    }
}

#[cfg(feature = "arc_lock")]
impl<T: ?Sized, P: Policy, H: Hooks> RwLockWith<T, P, H> {
    delegate! { arc Inner<T, P, H>;
        fn read_arc() -> ArcRwLockReadGuard<RawRwLockWith<P, H>, T>;
        fn try_read_arc() -> Option<ArcRwLockReadGuard<RawRwLockWith<P, H>, T>>;
        fn try_read_arc_for(timeout: Duration) -> Option<ArcRwLockReadGuard<RawRwLockWith<P, H>, T>>;
        fn try_read_arc_until(deadline: Instant) -> Option<ArcRwLockReadGuard<RawRwLockWith<P, H>, T>>;
        fn write_arc() -> ArcRwLockWriteGuard<RawRwLockWith<P, H>, T>;
        fn try_write_arc() -> Option<ArcRwLockWriteGuard<RawRwLockWith<P, H>, T>>;
        fn try_write_arc_for(timeout: Duration) -> Option<ArcRwLockWriteGuard<RawRwLockWith<P, H>, T>>;
        fn try_write_arc_until(deadline: Instant) -> Option<ArcRwLockWriteGuard<RawRwLockWith<P, H>, T>>;
        fn upgradable_read_arc() -> ArcUpgradable<T, P, H>;
        fn try_upgradable_read_arc() -> Option<ArcUpgradable<T, P, H>>;
        fn try_upgradable_read_arc_for(timeout: Duration) -> Option<ArcUpgradable<T, P, H>>;
        fn try_upgradable_read_arc_until(deadline: Instant) -> Option<ArcUpgradable<T, P, H>>;
    }
}

#[cfg(feature = "arc_lock")]
type ArcUpgradable<T, P, H> = ArcRwLockUpgradableReadGuard<RawRwLockWith<P, H>, T>;
