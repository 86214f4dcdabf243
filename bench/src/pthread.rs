//! The C library's default mutex.
#![allow(unsafe_code)]

use std::cell::UnsafeCell;

use crate::locks::Lock;

/// A pthread mutex and its data. It must not move once it has been used, and the loads never move a
/// lock.
pub struct PthreadMutex<T>(UnsafeCell<libc::pthread_mutex_t>, UnsafeCell<T>);

// SAFETY: the data is reached only under the mutex.
unsafe impl<T: Send> Sync for PthreadMutex<T> {}

impl<T: Default + Send> Lock<T> for PthreadMutex<T> {
    fn new() -> Self {
        Self(UnsafeCell::new(libc::PTHREAD_MUTEX_INITIALIZER), UnsafeCell::default())
    }

    #[inline(always)]
    fn write<R>(&self, section: impl FnOnce(&mut T) -> R) -> R {
        // SAFETY: the mutex is initialised, and this thread holds it around its use of the data.
        unsafe {
            libc::pthread_mutex_lock(self.0.get());
            let result = section(&mut *self.1.get());
            libc::pthread_mutex_unlock(self.0.get());
            result
        }
    }
}
