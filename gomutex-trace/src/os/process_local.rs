//! Statics that a forked child does not inherit.
#![allow(unsafe_code)]

use std::ptr;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

/// A lazily made value that a child can abandon. A mutex that some thread held at the moment of
/// `fork` would stay locked in the child for ever.
pub(crate) struct ProcessLocal<T>(AtomicPtr<T>);

impl<T: Default + Send + Sync> ProcessLocal<T> {
    pub(crate) const fn new() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()))
    }

    /// Returns the value, if it has been made. This never allocates.
    pub(crate) fn existing(&self) -> Option<&'static T> {
        // SAFETY: the pointer is null, or came from a box that was published with `Release` and is
        // never freed.
        unsafe { self.0.load(Acquire).as_ref() }
    }

    pub(crate) fn get(&self) -> &'static T {
        loop {
            if let Some(value) = self.existing() {
                return value;
            }
            // If two threads race to make the value, the loser leaks its empty one.
            let new = Box::into_raw(Box::default());
            let _ = self.0.compare_exchange(ptr::null_mut(), new, Release, Relaxed);
        }
    }

    /// Leaks the value, so that the next call of `get` makes a new one.
    pub(crate) fn abandon(&self) {
        self.0.store(ptr::null_mut(), Relaxed);
    }
}
