//! The mutex and its guards.

use std::time::{Duration, Instant};

use crate::hooks::{DefaultHooks, Hooks, LockId};
use crate::policy::{Adaptive, Handoff, Policy};
use crate::raw::RawMutexWith;
use crate::wrapper::{delegate, lock_wrapper};

/// A mutex that is as fast as an unfair one and starves nobody. It does not poison.
///
/// ```
/// use gomutex::Mutex;
///
/// static POOL: Mutex<Vec<u8>> = Mutex::named("db.pool", Vec::new());
///
/// std::thread::scope(|scope| {
///     for id in 0..4 {
///         scope.spawn(move || POOL.lock().push(id));
///     }
/// });
/// assert_eq!(POOL.lock().len(), 4);
/// ```
pub type Mutex<T> = MutexWith<T, Adaptive>;

/// A mutex that serves threads strictly in the order in which they queued.
///
/// Under contention every acquisition costs a wake-up.
pub type FairMutex<T> = MutexWith<T, Handoff>;

/// Holds a mutex until dropped. It cannot be sent to another thread.
pub type MutexGuard<'a, T, P = Adaptive, H = DefaultHooks> =
    lock_api::MutexGuard<'a, RawMutexWith<P, H>, T>;

/// A [`MutexGuard`] for a part of the data, from `MutexGuard::map`.
pub type MappedMutexGuard<'a, T, P = Adaptive, H = DefaultHooks> =
    lock_api::MappedMutexGuard<'a, RawMutexWith<P, H>, T>;

/// Holds a [`FairMutex`] until dropped.
pub type FairMutexGuard<'a, T> = MutexGuard<'a, T, Handoff>;

/// A [`FairMutexGuard`] for a part of the data.
pub type MappedFairMutexGuard<'a, T> = MappedMutexGuard<'a, T, Handoff>;

/// A mutex with a chosen [policy](crate::policy) and [hooks](crate::hooks).
///
/// It dereferences to [`lock_api::Mutex`], which has the unsafe methods. Without hooks it adds 16
/// bytes to its data.
#[repr(transparent)]
pub struct MutexWith<T: ?Sized, P: Policy, H: Hooks = DefaultHooks>(Inner<T, P, H>);

type Inner<T, P, H> = lock_api::Mutex<RawMutexWith<P, H>, T>;

lock_wrapper!(MutexWith<T, P: Policy, H: Hooks>, Inner<T, P, H>, serialize under lock);

impl<T, P: Policy, H: Hooks> MutexWith<T, P, H> {
    #[inline]
    pub(crate) const fn with_id(id: LockId, value: T) -> Self {
        Self::from_raw(RawMutexWith::new(id), value)
    }

    /// Creates a mutex from a raw one.
    #[inline]
    pub const fn from_raw(raw: RawMutexWith<P, H>, value: T) -> Self {
        Self(Inner::from_raw(raw, value))
    }

    /// Consumes the mutex and returns the raw lock and the data.
    #[inline]
    pub fn into_inner_with_raw(self) -> (RawMutexWith<P, H>, T) {
        self.0.into_inner_with_raw()
    }
}

impl<T: ?Sized, P: Policy, H: Hooks> MutexWith<T, P, H> {
    delegate! {
        /// Waits for the mutex. Locking it twice on one thread deadlocks.
        fn lock() -> MutexGuard<'_, T, P, H>;
        /// Takes the mutex, unless it is held or promised to a starving waiter.
        fn try_lock() -> Option<MutexGuard<'_, T, P, H>>;
        /// Waits for the mutex for at most `timeout`.
        fn try_lock_for(timeout: Duration) -> Option<MutexGuard<'_, T, P, H>>;
        /// Waits for the mutex until `deadline` at the latest.
        fn try_lock_until(deadline: Instant) -> Option<MutexGuard<'_, T, P, H>>;
    }
}

#[cfg(feature = "arc_lock")]
type ArcGuard<T, P, H> = lock_api::ArcMutexGuard<RawMutexWith<P, H>, T>;

#[cfg(feature = "arc_lock")]
impl<T: ?Sized, P: Policy, H: Hooks> MutexWith<T, P, H> {
    delegate! { arc Inner<T, P, H>;
        fn lock_arc() -> ArcGuard<T, P, H>;
        fn try_lock_arc() -> Option<ArcGuard<T, P, H>>;
        fn try_lock_arc_for(timeout: Duration) -> Option<ArcGuard<T, P, H>>;
        fn try_lock_arc_until(deadline: Instant) -> Option<ArcGuard<T, P, H>>;
    }
}
