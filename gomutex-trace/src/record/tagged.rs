//! A `'static` reference and two flag bits in one atomic word.
#![allow(unsafe_code)]

use std::ptr;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

const TAG: usize = 0b11;

/// Invariant: without its tag, the pointer is null or came from a `&'static T`.
pub(super) struct AtomicTagged<T>(AtomicPtr<T>);

/// A reference, if there is one, and a tag below four.
pub(super) type Tagged<T> = (Option<&'static T>, usize);

impl<T: Sync + 'static> AtomicTagged<T> {
    pub(super) const fn new() -> Self {
        const { assert!(align_of::<T>() > TAG) };
        Self(AtomicPtr::new(ptr::null_mut()))
    }

    #[inline]
    fn pack((target, tag): Tagged<T>) -> *mut T {
        target
            .map_or(ptr::null(), ptr::from_ref)
            .cast_mut()
            .map_addr(|address| address + (tag & TAG))
    }

    #[inline]
    fn unpack(packed: *mut T) -> Tagged<T> {
        // SAFETY: by the invariant. Stores release and loads acquire, so the target is initialised.
        (unsafe { packed.map_addr(|address| address & !TAG).as_ref() }, packed.addr() & TAG)
    }

    /// Whether there is neither a reference nor a tag.
    #[inline]
    pub(super) fn is_clear(&self) -> bool {
        self.0.load(Relaxed).is_null()
    }

    #[inline]
    pub(super) fn load(&self) -> Tagged<T> {
        Self::unpack(self.0.load(Acquire))
    }

    #[inline]
    pub(super) fn store(&self, value: Tagged<T>) {
        self.0.store(Self::pack(value), Release);
    }

    pub(super) fn replace(&self, old: Tagged<T>, new: Tagged<T>) -> bool {
        self.0.compare_exchange(Self::pack(old), Self::pack(new), AcqRel, Relaxed).is_ok()
    }
}

impl<T: Sync + 'static> Default for AtomicTagged<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> std::fmt::Debug for AtomicTagged<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}
