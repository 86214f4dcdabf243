//! Sleeping and waking on futexes.
#![allow(unsafe_code)]

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::os::{futex_wait, futex_wake};
use super::{AtomicU32, Deadline, EarlyWake, is_multiprocessor};

/// The small unfair lock around a sleep queue, held for a few pointer writes.
///
/// A thread that waits for it sleeps rather than yields, so that a preempted holder gets to run
/// whatever the threads' priorities.
pub(crate) struct Latch(AtomicU32);

impl Latch {
    const FREE: u32 = 0;
    const HELD: u32 = 1;
    const WANTED: u32 = 2;
    /// This many pauses outlast a holder that is running.
    const SPINS: u32 = 64;

    pub(crate) const fn new() -> Self {
        Self(AtomicU32::new(Self::FREE))
    }

    #[inline]
    pub(crate) fn lock(&self) {
        if !self.try_lock() {
            self.lock_contended();
        }
    }

    #[inline]
    fn try_lock(&self) -> bool {
        self.0.compare_exchange(Self::FREE, Self::HELD, Acquire, Relaxed).is_ok()
    }

    #[cold]
    fn lock_contended(&self) {
        for _ in 0..if is_multiprocessor() { Self::SPINS } else { 0 } {
            std::hint::spin_loop();
            if self.0.load(Relaxed) == Self::FREE && self.try_lock() {
                return;
            }
        }
        while self.0.swap(Self::WANTED, Acquire) != Self::FREE {
            futex_wait(&self.0, Self::WANTED, None);
        }
    }

    #[inline]
    pub(crate) fn unlock(&self) {
        if self.0.swap(Self::FREE, Release) == Self::WANTED {
            futex_wake(&self.0);
        }
    }
}

/// Carries one signal to one thread, and keeps it if the thread is not asleep yet.
pub(crate) struct Parker(AtomicU32);

impl Parker {
    const AWAKE: u32 = 0;
    /// The owner may be in the kernel, so the signaller must make the system call that wakes it.
    const ASLEEP: u32 = 1;
    const SIGNALLED: u32 = 2;

    pub(crate) fn new() -> Self {
        Self(AtomicU32::from(Self::AWAKE))
    }

    #[inline]
    pub(crate) fn is_signalled(&self) -> bool {
        self.0.load(Acquire) == Self::SIGNALLED
    }

    /// Sleeps until the signal comes or the deadline passes, or for less if `early_wake` allows it.
    /// Returns whether the signal came.
    pub(crate) fn park(&self, deadline: Deadline, early_wake: EarlyWake) -> bool {
        let _ = self.0.compare_exchange(Self::AWAKE, Self::ASLEEP, Relaxed, Relaxed);
        let mut may_sleep = true;
        loop {
            let signalled = self.is_signalled();
            if signalled || !may_sleep || deadline.has_passed() {
                return signalled;
            }
            futex_wait(&self.0, Self::ASLEEP, deadline.remaining());
            may_sleep = early_wake == EarlyWake::SleepAgain;
        }
    }

    /// Delivers the signal.
    ///
    /// # Safety
    ///
    /// `this` must be live at the call. Its owner may free it as soon as the signal is stored.
    pub(crate) unsafe fn unpark(this: *const Self) {
        // SAFETY: the parker is live until the swap has happened; then only its address is used.
        unsafe {
            let word = &raw const (*this).0;
            if (*word).swap(Self::SIGNALLED, Release) == Self::ASLEEP {
                futex_wake(word);
            }
        }
    }
}
