//! The lock for data that is seldom written, and its guards.

use std::time::{Duration, Instant};

use crate::hooks::{DefaultHooks, Hooks, LockId};
use crate::raw::RawReadMostly;
use crate::wrapper::{delegate, lock_wrapper};

/// A reader-writer lock whose reads scale with cores, for configuration and routing tables.
///
/// Each reader of an [`RwLock`](crate::RwLock) writes one shared word. Here each reader sets a flag
/// of its own, and a writer waits for the flags to clear. While writes are frequent the flags go
/// unused, and this lock works as an `RwLock` does. It adds **4 KiB** to its data: 4,216 bytes
/// without hooks.
///
/// It starves neither side and does not poison. A second read on one thread can deadlock.
///
/// ```
/// use gomutex::ReadMostly;
///
/// static ROUTES: ReadMostly<Vec<&str>> = ReadMostly::named("routes", Vec::new());
///
/// ROUTES.write().push("/health");
/// assert!(ROUTES.read().contains(&"/health"));
/// ```
pub type ReadMostly<T> = ReadMostlyWith<T, DefaultHooks>;

/// Holds shared access to a [`ReadMostly`] until dropped. It cannot be sent to another thread.
pub type ReadMostlyReadGuard<'a, T, H = DefaultHooks> =
    lock_api::RwLockReadGuard<'a, RawReadMostly<H>, T>;

/// Holds exclusive access to a [`ReadMostly`] until dropped. It cannot be sent to another thread.
pub type ReadMostlyWriteGuard<'a, T, H = DefaultHooks> =
    lock_api::RwLockWriteGuard<'a, RawReadMostly<H>, T>;

/// A [`ReadMostly`] with chosen [hooks](crate::hooks).
#[repr(transparent)]
pub struct ReadMostlyWith<T: ?Sized, H: Hooks>(Inner<T, H>);

type Inner<T, H> = lock_api::RwLock<RawReadMostly<H>, T>;

lock_wrapper!(ReadMostlyWith<T, H: Hooks>, Inner<T, H>, serialize under read);

impl<T, H: Hooks> ReadMostlyWith<T, H> {
    #[inline]
    pub(crate) const fn with_id(id: LockId, value: T) -> Self {
        Self(Inner::from_raw(RawReadMostly::new(id), value))
    }
}

impl<T: ?Sized, H: Hooks> ReadMostlyWith<T, H> {
    delegate! {
        /// Waits for shared access.
        fn read() -> ReadMostlyReadGuard<'_, T, H>;
        /// Takes shared access, unless a writer holds the lock or waits for its readers.
        fn try_read() -> Option<ReadMostlyReadGuard<'_, T, H>>;
        /// Waits for shared access for at most `timeout`.
        fn try_read_for(timeout: Duration) -> Option<ReadMostlyReadGuard<'_, T, H>>;
        /// Waits for shared access until `deadline` at the latest.
        fn try_read_until(deadline: Instant) -> Option<ReadMostlyReadGuard<'_, T, H>>;

        /// Waits for exclusive access.
        fn write() -> ReadMostlyWriteGuard<'_, T, H>;
        /// Takes exclusive access, if the lock is free.
        fn try_write() -> Option<ReadMostlyWriteGuard<'_, T, H>>;
        /// Waits for exclusive access for at most `timeout`.
        fn try_write_for(timeout: Duration) -> Option<ReadMostlyWriteGuard<'_, T, H>>;
        /// Waits for exclusive access until `deadline` at the latest.
        fn try_write_until(deadline: Instant) -> Option<ReadMostlyWriteGuard<'_, T, H>>;
    }
}
