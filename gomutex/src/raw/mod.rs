//! The locks as lock_api's traits see them.
//!
//! [`Hooked`](crate::hooks::Hooked) meets the traits' contracts on unwinding, and the state
//! machines meet those on exclusion and memory ordering.
#![allow(unsafe_code)]

mod condvar;
mod mutex;
mod read_mostly;
mod rwlock;

pub use condvar::RawCondvar;
pub use mutex::{RawFairMutex, RawMutex, RawMutexWith};
pub use read_mostly::RawReadMostly;
pub use rwlock::{RawRwLock, RawRwLockWith};

/// Views an `Arc` of one of our locks as an `Arc` of the lock_api lock inside it.
#[cfg(feature = "arc_lock")]
macro_rules! inner_arc {
    ($arc:expr, $inner:ty) => {{
        let pointer = std::sync::Arc::as_ptr($arc) as *const $inner;
        // SAFETY: the lock is a `repr(transparent)` wrapper of `$inner` with no destructor of its
        // own. The view is never dropped, so it borrows the count that `$arc` holds.
        std::mem::ManuallyDrop::new(unsafe { std::sync::Arc::from_raw(pointer) })
    }};
}
#[cfg(feature = "arc_lock")]
pub(crate) use inner_arc;
