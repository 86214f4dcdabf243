//! The poisoning reader-writer lock.

use std::sync::{LockResult, TryLockError, TryLockResult};
use std::time::{Duration, Instant};

use super::flag::{Flag, PanicWatch};

/// [`std::sync::RwLock`] on [`crate::RwLock`]. Only a writer's panic poisons it.
pub struct RwLock<T: ?Sized> {
    poison: Flag,
    inner: crate::RwLock<T>,
}

/// Holds shared access to a [`RwLock`] until dropped.
#[must_use = "the lock is released at once if this is not kept"]
#[clippy::has_significant_drop]
pub struct RwLockReadGuard<'a, T: ?Sized> {
    /// This is a mapped guard, because that kind is covariant in `T`, as std's guard is.
    inner: crate::MappedRwLockReadGuard<'a, T>,
}

impl<'a, T: ?Sized> RwLockReadGuard<'a, T> {
    #[inline]
    fn new(guard: crate::RwLockReadGuard<'a, T>) -> Self {
        Self { inner: crate::RwLockReadGuard::map(guard, |data| data) }
    }
}

/// Holds exclusive access to a [`RwLock`] until dropped, and poisons it if a panic does the dropping.
#[must_use = "the lock is released at once if this is not kept"]
#[clippy::has_significant_drop]
pub struct RwLockWriteGuard<'a, T: ?Sized> {
    watch: PanicWatch<'a>,
    inner: crate::RwLockWriteGuard<'a, T>,
}

super::poisoning_lock!(RwLock, debug under try_read, serialize under read);
super::poisoning_guard!(RwLockReadGuard);
super::poisoning_guard!(mut RwLockWriteGuard);

/// Writes the methods that may fail to acquire, each wrapping the inner guard with `$wrap`.
macro_rules! attempts {
    ($($(#[$doc:meta])* fn $name:ident($($arg:ident: $type:ty)?) -> $guard:ident by $wrap:ident;)*) => {$(
        $(#[$doc])*
        #[inline]
        #[track_caller]
        pub fn $name(&self $(, $arg: $type)?) -> TryLockResult<$guard<'_, T>> {
            Ok(self.$wrap(self.inner.$name($($arg)?).ok_or(TryLockError::WouldBlock)?)?)
        }
    )*};
}

impl<T: ?Sized> RwLock<T> {
    /// Waits for shared access. If the lock is poisoned, the guard is inside the error.
    #[inline]
    #[track_caller]
    pub fn read(&self) -> LockResult<RwLockReadGuard<'_, T>> {
        self.reader(self.inner.read())
    }

    /// Waits for exclusive access. If the lock is poisoned, the guard is inside the error.
    #[inline]
    #[track_caller]
    pub fn write(&self) -> LockResult<RwLockWriteGuard<'_, T>> {
        self.writer(self.inner.write())
    }

    attempts! {
        /// Takes shared access, if that needs no wait.
        fn try_read() -> RwLockReadGuard by reader;
        /// Waits for shared access for at most `timeout`.
        fn try_read_for(timeout: Duration) -> RwLockReadGuard by reader;
        /// Waits for shared access until `deadline` at the latest.
        fn try_read_until(deadline: Instant) -> RwLockReadGuard by reader;
        /// Takes exclusive access, if that needs no wait.
        fn try_write() -> RwLockWriteGuard by writer;
        /// Waits for exclusive access for at most `timeout`.
        fn try_write_for(timeout: Duration) -> RwLockWriteGuard by writer;
        /// Waits for exclusive access until `deadline` at the latest.
        fn try_write_until(deadline: Instant) -> RwLockWriteGuard by writer;
    }

    #[inline]
    fn reader<'a>(
        &self,
        inner: crate::RwLockReadGuard<'a, T>,
    ) -> LockResult<RwLockReadGuard<'a, T>> {
        self.poison.check(RwLockReadGuard::new(inner))
    }

    #[inline]
    fn writer<'a>(
        &'a self,
        inner: crate::RwLockWriteGuard<'a, T>,
    ) -> LockResult<RwLockWriteGuard<'a, T>> {
        self.poison.check(RwLockWriteGuard { watch: self.poison.watch(), inner })
    }
}

impl<'a, T: ?Sized> RwLockWriteGuard<'a, T> {
    /// Turns exclusive access into shared access, with no writer getting in between.
    #[track_caller]
    pub fn downgrade(guard: Self) -> RwLockReadGuard<'a, T> {
        drop(guard.watch);
        RwLockReadGuard::new(crate::RwLockWriteGuard::downgrade(guard.inner))
    }
}
