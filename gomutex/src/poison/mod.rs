//! The locks of `std::sync`, with its API, its poisoning and its error types.
//!
//! Changing an import moves a program over:
//!
//! ```
//! use gomutex::poison::Mutex; // was: use std::sync::Mutex;
//!
//! let count = Mutex::new(0);
//! let _ = std::panic::catch_unwind(|| {
//!     let _guard = count.lock().unwrap();
//!     panic!("halfway");
//! });
//! assert!(count.lock().is_err());
//! ```

mod condvar;
mod flag;
mod mutex;
mod rwlock;

#[doc(no_inline)]
pub use std::sync::{LockResult, PoisonError, TryLockError, TryLockResult};

pub use condvar::Condvar;
#[doc(no_inline)]
pub use lock_api::WaitTimeoutResult;
pub use mutex::{Mutex, MutexGuard};
pub use rwlock::{RwLock, RwLockReadGuard, RwLockWriteGuard};

/// Writes what `$lock { poison, inner }` has in common with the other poisoning lock.
macro_rules! poisoning_lock {
    ($lock:ident, debug under $try_acquire:ident, serialize under $acquire:ident) => {
        impl<T> $lock<T> {
            /// Creates an unlocked lock. Profiles know it by the line that called this.
            #[track_caller]
            pub const fn new(value: T) -> Self {
                Self { poison: Flag::new(), inner: crate::$lock::new(value) }
            }

            #[track_caller]
            const fn derived(value: T) -> Self {
                Self { poison: Flag::new(), inner: crate::$lock::derived(value) }
            }

            /// Creates an unlocked lock with a name.
            pub const fn named(name: &'static str, value: T) -> Self {
                Self { poison: Flag::new(), inner: crate::$lock::named(name, value) }
            }

            /// Consumes the lock and returns its data, as an error if the lock is poisoned.
            pub fn into_inner(self) -> LockResult<T> {
                self.poison.check(self.inner.into_inner())
            }
        }

        impl<T: ?Sized> $lock<T> {
            /// Returns the data without locking, as an error if the lock is poisoned.
            pub fn get_mut(&mut self) -> LockResult<&mut T> {
                self.poison.check(self.inner.get_mut())
            }

            /// Whether a thread panicked while it had exclusive access.
            pub fn is_poisoned(&self) -> bool {
                self.poison.check(()).is_err()
            }

            /// Declares the data sound again.
            pub fn clear_poison(&self) {
                self.poison.clear();
            }
        }

        crate::wrapper::from_value!($lock<T>);

        /// Fails if the lock is poisoned.
        #[cfg(feature = "serde")]
        impl<T: ?Sized + serde::Serialize> serde::Serialize for $lock<T> {
            #[track_caller]
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                match self.$acquire() {
                    Ok(data) => data.serialize(serializer),
                    Err(_) => Err(serde::ser::Error::custom("lock poison error while serializing")),
                }
            }
        }

        #[cfg(feature = "serde")]
        impl<'de, T: serde::Deserialize<'de>> serde::Deserialize<'de> for $lock<T> {
            #[track_caller]
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                Ok(Self::derived(T::deserialize(deserializer)?))
            }
        }

        impl<T: ?Sized> std::panic::UnwindSafe for $lock<T> {}
        impl<T: ?Sized> std::panic::RefUnwindSafe for $lock<T> {}

        impl<T: ?Sized + std::fmt::Debug> std::fmt::Debug for $lock<T> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                let mut fields = f.debug_struct(stringify!($lock));
                match self.inner.$try_acquire() {
                    Some(data) => fields.field("data", &&*data),
                    None => fields.field("data", &format_args!("<locked>")),
                };
                fields.field("poisoned", &self.is_poisoned()).finish_non_exhaustive()
            }
        }
    };
}

/// Writes the traits of `$guard`, whose field `inner` is the real guard.
macro_rules! poisoning_guard {
    (mut $guard:ident) => {
        super::poisoning_guard!($guard);

        impl<T: ?Sized> std::ops::DerefMut for $guard<'_, T> {
            #[inline]
            fn deref_mut(&mut self) -> &mut T {
                &mut self.inner
            }
        }
    };
    ($guard:ident) => {
        impl<T: ?Sized> std::ops::Deref for $guard<'_, T> {
            type Target = T;

            #[inline]
            fn deref(&self) -> &T {
                &self.inner
            }
        }

        impl<T: ?Sized> std::panic::UnwindSafe for $guard<'_, T> {}
        impl<T: ?Sized> std::panic::RefUnwindSafe for $guard<'_, T> {}

        impl<T: ?Sized + std::fmt::Debug> std::fmt::Debug for $guard<'_, T> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                (**self).fmt(f)
            }
        }

        impl<T: ?Sized + std::fmt::Display> std::fmt::Display for $guard<'_, T> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                (**self).fmt(f)
            }
        }
    };
}

use {poisoning_guard, poisoning_lock};
