//! The reentrant mutex and its guards.

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use crate::hooks::{DefaultHooks, Kind, LockId, with_site};
use crate::raw::RawMutex;
use crate::wrapper::{delegate, lock_wrapper};

/// Tells threads apart, for [`lock_api::ReentrantMutex`].
#[derive(Debug)]
pub struct RawThreadId;

// SAFETY: no two live threads have the same id.
#[allow(unsafe_code)]
unsafe impl lock_api::GetThreadId for RawThreadId {
    const INIT: Self = Self;

    #[inline]
    fn nonzero_thread_id(&self) -> NonZeroUsize {
        crate::sys::thread_id()
    }
}

/// Holds a [`ReentrantMutex`] until it and the thread's other guards are dropped.
pub type ReentrantMutexGuard<'a, T> = lock_api::ReentrantMutexGuard<'a, RawMutex, RawThreadId, T>;

/// A [`ReentrantMutexGuard`] for a part of the data.
pub type MappedReentrantMutexGuard<'a, T> =
    lock_api::MappedReentrantMutexGuard<'a, RawMutex, RawThreadId, T>;

/// A mutex that the thread that holds it may lock again. Its guards give shared access only.
///
/// Hooks see the outermost acquisition. It dereferences to [`lock_api::ReentrantMutex`], which has
/// the unsafe methods.
///
/// ```
/// use std::cell::Cell;
///
/// let depth = gomutex::ReentrantMutex::new(Cell::new(0));
/// let outer = depth.lock();
/// depth.lock().set(2);
/// assert_eq!(outer.get(), 2);
/// ```
#[repr(transparent)]
pub struct ReentrantMutex<T: ?Sized>(Inner<T>);

type Inner<T> = lock_api::ReentrantMutex<RawMutex, RawThreadId, T>;

lock_wrapper!(ReentrantMutex<T>, Inner<T>, serialize under lock);

impl<T> ReentrantMutex<T> {
    const fn with_id(id: LockId, value: T) -> Self {
        Self::from_raw(RawMutex::new(id.with_kind(Kind::Reentrant)), RawThreadId, value)
    }

    /// Creates a mutex from a raw one.
    pub const fn from_raw(raw: RawMutex, thread_id: RawThreadId, value: T) -> Self {
        Self(Inner::from_raw(raw, thread_id, value))
    }

    /// Consumes the mutex and returns its parts.
    pub fn into_inner_with_raw(self) -> (RawMutex, RawThreadId, T) {
        self.0.into_inner_with_raw()
    }
}

impl<T: ?Sized> ReentrantMutex<T> {
    delegate! { via with_site::<DefaultHooks, _>;
        /// Waits for the mutex, unless this thread holds it.
        fn lock() -> ReentrantMutexGuard<'_, T>;
        /// Takes the mutex, if that needs no wait.
        fn try_lock() -> Option<ReentrantMutexGuard<'_, T>>;
        /// Waits for the mutex for at most `timeout`.
        fn try_lock_for(timeout: Duration) -> Option<ReentrantMutexGuard<'_, T>>;
        /// Waits for the mutex until `deadline` at the latest.
        fn try_lock_until(deadline: Instant) -> Option<ReentrantMutexGuard<'_, T>>;
    }

    delegate! {
        /// Whether this thread holds the mutex.
        fn is_owned_by_current_thread() -> bool;
    }
}

#[cfg(feature = "arc_lock")]
type ArcGuard<T> = lock_api::ArcReentrantMutexGuard<RawMutex, RawThreadId, T>;

#[cfg(feature = "arc_lock")]
impl<T: ?Sized> ReentrantMutex<T> {
    delegate! { arc Inner<T>, via with_site::<DefaultHooks, _>;
        fn lock_arc() -> ArcGuard<T>;
        fn try_lock_arc() -> Option<ArcGuard<T>>;
        fn try_lock_arc_for(timeout: Duration) -> Option<ArcGuard<T>>;
        fn try_lock_arc_until(deadline: Instant) -> Option<ArcGuard<T>>;
    }
}
