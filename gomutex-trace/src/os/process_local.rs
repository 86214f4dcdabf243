//! Statics that a forked child does not inherit.
#![allow(unsafe_code)]

use std::ptr;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

/// A lazily made value that a child can abandon. A mutex that some thread held at the moment of
/// `fork` would stay locked in the child for ever.
pub(crate) struct ProcessLocal<T>(AtomicPtr<T>);

impl<T: Default + Send + Sync> ProcessLocal<T> {
    pub(crate) const fn new() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()))
    }

    pub(crate) fn get(&self) -> &'static T {
        let mut value = self.0.load(Acquire);
        if value.is_null() {
            // The loser of a race leaks its empty value.
            let new = Box::into_raw(Box::default());
            value = self.0.compare_exchange(value, new, AcqRel, Acquire).err().unwrap_or(new);
        }
        // SAFETY: the pointer came from a box, was published with `Release`, and is never freed.
        unsafe { &*value }
    }

    pub(crate) fn abandon(&self) {
        self.0.store(ptr::null_mut(), Relaxed);
    }
}
