//! parking_lot 0.12's constructors for statics. Each is the same as the lock's own `new`.

use crate::{FairMutex, Mutex, ReentrantMutex, RwLock};

/// Creates a [`Mutex`].
///
/// ```
/// static COUNT: gomutex::Mutex<u32> = gomutex::const_mutex(0);
/// ```
#[track_caller]
pub const fn const_mutex<T>(value: T) -> Mutex<T> {
    Mutex::new(value)
}

/// Creates a [`FairMutex`].
#[track_caller]
pub const fn const_fair_mutex<T>(value: T) -> FairMutex<T> {
    FairMutex::new(value)
}

/// Creates a [`ReentrantMutex`].
#[track_caller]
pub const fn const_reentrant_mutex<T>(value: T) -> ReentrantMutex<T> {
    ReentrantMutex::new(value)
}

/// Creates a [`RwLock`].
#[track_caller]
pub const fn const_rwlock<T>(value: T) -> RwLock<T> {
    RwLock::new(value)
}
