//! Sleeping and waking with the standard library alone.
//!
//! Unlike the futex back end this may allocate, in `thread::current`, and it shares the thread's
//! park token with the program.
#![allow(unsafe_code)]

use std::num::NonZeroUsize;
use std::sync::LazyLock;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use super::{Deadline, Nanos};

pub(crate) fn now() -> Nanos {
    static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);
    EPOCH.elapsed().as_nanos() as Nanos
}

pub(super) fn processors() -> usize {
    thread::available_parallelism().map_or(1, NonZeroUsize::get)
}

/// The small unfair lock around a sleep queue, held for a few pointer writes.
pub(crate) struct Latch(AtomicBool);

impl Latch {
    /// A yield does not let a holder of lower priority run, so a waiter sleeps after this many
    /// yields.
    const YIELDS: u32 = 32;

    pub(crate) const fn new() -> Self {
        Self(AtomicBool::new(false))
    }

    pub(crate) fn lock(&self) {
        let mut yields = 0..Self::YIELDS;
        while self.0.swap(true, Acquire) {
            match yields.next() {
                Some(_) => thread::yield_now(),
                None => thread::sleep(Duration::from_micros(50)),
            }
        }
    }

    pub(crate) fn unlock(&self) {
        self.0.store(false, Release);
    }
}

/// Carries one signal to one thread, and keeps it if the thread is not asleep yet.
pub(crate) struct Parker {
    signal: AtomicBool,
    thread: Thread,
}

impl Parker {
    pub(crate) fn new() -> Self {
        Self { signal: AtomicBool::new(false), thread: thread::current() }
    }

    pub(crate) fn is_signalled(&self) -> bool {
        self.signal.load(Acquire)
    }

    /// Sleeps until the signal comes or the deadline passes. Returns whether it came.
    pub(crate) fn park(&self, deadline: Deadline) -> bool {
        loop {
            let signalled = self.is_signalled();
            if signalled || deadline.has_passed() {
                return signalled;
            }
            match deadline.remaining() {
                Some(left) => thread::park_timeout(left),
                None => thread::park(),
            }
        }
    }

    /// Delivers the signal.
    ///
    /// # Safety
    ///
    /// `this` must be live at the call. Its owner may free it as soon as the signal is stored.
    pub(crate) unsafe fn unpark(this: *const Self) {
        // SAFETY: the parker is live until the store has happened; then only the clone is used.
        unsafe {
            let thread = (*this).thread.clone();
            (*this).signal.store(true, Release);
            thread.unpark();
        }
    }
}

/// The start of the calling thread's name, padded with zeros.
#[cfg(feature = "check")]
pub(crate) fn thread_name() -> [u8; 16] {
    let thread = thread::current();
    let name = thread.name().unwrap_or_default().as_bytes();
    std::array::from_fn(|index| name.get(index).copied().unwrap_or(0))
}
