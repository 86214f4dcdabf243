//! What the checks keep inside each lock.
#![allow(unsafe_code)]

use std::hash::BuildHasher;
use std::panic::Location;
use std::ptr;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, AtomicU64, AtomicUsize};

use super::who::Who;
use crate::hooks::{Event, LockId, Mode};

/// An event of the checks. Callers pass a copy, made by `map`, to functions that are not inlined,
/// so that the original can stay in registers.
pub(super) type Checked<'a> = Event<'a, LockState>;

/// The checks' state inside one lock.
#[derive(Debug)]
pub struct LockState {
    /// `instance` and `class` are zero until first needed. Unlike an address, an instance's number
    /// is never reused.
    instance: AtomicU64,
    class: AtomicU64,
    /// Where the lock was when it was last acquired.
    address: AtomicUsize,
    /// The line of the latest holder. Invariant: the pointer is null or from a `&'static Location`.
    site: AtomicPtr<Location<'static>>,
    thread: AtomicU32,
    is_exclusive: AtomicBool,
    sharers: AtomicU32,
}

fn is_exclusive(mode: Mode) -> bool {
    matches!(mode, Mode::Lock | Mode::Write)
}

impl LockState {
    pub(super) const fn new() -> Self {
        Self {
            instance: AtomicU64::new(0),
            class: AtomicU64::new(0),
            address: AtomicUsize::new(0),
            site: AtomicPtr::new(ptr::null_mut()),
            thread: AtomicU32::new(0),
            is_exclusive: AtomicBool::new(false),
            sharers: AtomicU32::new(0),
        }
    }

    #[inline]
    pub(super) fn instance(&self) -> u64 {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        if self.instance.load(Relaxed) == 0 {
            std::hint::cold_path();
            let _ = self.instance.compare_exchange(0, NEXT.fetch_add(1, Relaxed), Relaxed, Relaxed);
        }
        self.instance.load(Relaxed)
    }

    /// A hash of the lock's name, or of its creating line and its data's layout. Shards are of one class.
    #[inline]
    pub(super) fn class(&self, lock: &LockId) -> u64 {
        if self.class.load(Relaxed) == 0 {
            std::hint::cold_path();
            let kind = (lock.name(), lock.created_at(), lock.layout());
            let hash = foldhash::quality::FixedState::default().hash_one(kind) | 1 << 63;
            self.class.store(if lock.has_one_purpose() { hash } else { self.instance() }, Relaxed);
        }
        self.class.load(Relaxed)
    }

    #[inline]
    pub(super) fn acquired(&self, event: &Checked<'_>, owner: Who) {
        self.address.store(event.address(), Relaxed);
        self.site.store(ptr::from_ref(owner.site).cast_mut(), Release);
        self.thread.store(owner.thread, Relaxed);
        if is_exclusive(event.mode()) {
            self.is_exclusive.store(true, Release);
        } else {
            self.sharers.fetch_add(1, Release);
        }
    }

    #[inline]
    pub(super) fn released(&self, mode: Mode) {
        if is_exclusive(mode) {
            self.is_exclusive.store(false, Relaxed);
        } else {
            let _ = self.sharers.fetch_update(Relaxed, Relaxed, |sharers| sharers.checked_sub(1));
        }
    }

    #[inline]
    fn is_held(&self) -> bool {
        self.is_exclusive.load(Acquire) || self.sharers.load(Acquire) > 0
    }

    /// Whether the lock is held, and was somewhere else when it was acquired.
    #[inline]
    pub(super) fn has_moved_to(&self, address: usize) -> bool {
        self.is_held() && self.address.load(Relaxed) != address
    }

    /// The latest holder, if the lock is held.
    pub(super) fn owner(&self) -> Option<Who> {
        let is_held = self.is_held();
        // SAFETY: by the field's invariant.
        let site = unsafe { self.site.load(Acquire).as_ref() };
        Some(Who { thread: self.thread.load(Relaxed), site: site.filter(|_| is_held)? })
    }

    pub(super) fn exclusive_owner(&self) -> Option<Who> {
        self.is_exclusive.load(Acquire).then(|| self.owner())?
    }
}
