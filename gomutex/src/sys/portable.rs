//! Sleeping and waking with the standard library alone.
//!
//! A thread sleeps on a `Condvar` of its own. It does not use `thread::park`, which would take a
//! token that the program may be counting on. Unlike the futex back end, this one allocates when a
//! thread first sleeps, and has a thread-local destructor.
#![allow(unsafe_code)]

use std::num::NonZeroUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU8};
use std::sync::{Arc, Condvar, LazyLock, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use super::{Deadline, EarlyWake, Nanos};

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

/// What one thread sleeps on. It is reference-counted because a signaller still uses it after the
/// sleeper may have returned, or even exited.
#[derive(Default)]
struct WaitPoint {
    mutex: Mutex<()>,
    condvar: Condvar,
}

impl WaitPoint {
    /// Returns the calling thread's wait point, or a new one if the thread is exiting and has
    /// dropped its own.
    fn own() -> Arc<Self> {
        thread_local!(static OWN: Arc<WaitPoint> = Arc::default());
        OWN.try_with(Arc::clone).unwrap_or_default()
    }

    fn lock(&self) -> MutexGuard<'_, ()> {
        self.mutex.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Sleeps until it is notified or `timeout` has passed. May return for no reason.
    fn wait<'a>(&self, guard: MutexGuard<'a, ()>, timeout: Option<Duration>) -> MutexGuard<'a, ()> {
        match timeout {
            Some(left) => {
                self.condvar.wait_timeout(guard, left).unwrap_or_else(PoisonError::into_inner).0
            }
            None => self.condvar.wait(guard).unwrap_or_else(PoisonError::into_inner),
        }
    }

    fn notify(&self) {
        // The sleeper holds the mutex from its last look at the signal until it waits. Taking the
        // mutex here keeps the notification from falling between the two.
        drop(self.lock());
        self.condvar.notify_one();
    }
}

/// Carries one signal to one thread, and keeps it if the thread is not asleep yet.
pub(crate) struct Parker {
    state: AtomicU8,
    wait_point: Arc<WaitPoint>,
}

impl Parker {
    const AWAKE: u8 = 0;
    /// The owner may be waiting, so the signaller must notify it.
    const ASLEEP: u8 = 1;
    const SIGNALLED: u8 = 2;

    pub(crate) fn new() -> Self {
        Self { state: AtomicU8::new(Self::AWAKE), wait_point: WaitPoint::own() }
    }

    pub(crate) fn is_signalled(&self) -> bool {
        self.state.load(Acquire) == Self::SIGNALLED
    }

    /// Sleeps until the signal comes or the deadline passes, or for less if `early_wake` allows it.
    /// Returns whether the signal came.
    pub(crate) fn park(&self, deadline: Deadline, early_wake: EarlyWake) -> bool {
        let mut guard = self.wait_point.lock();
        let _ = self.state.compare_exchange(Self::AWAKE, Self::ASLEEP, Relaxed, Relaxed);
        let mut may_sleep = true;
        loop {
            let signalled = self.is_signalled();
            if signalled || !may_sleep || deadline.has_passed() {
                return signalled;
            }
            guard = self.wait_point.wait(guard, deadline.remaining());
            may_sleep = early_wake == EarlyWake::SleepAgain;
        }
    }

    /// Delivers the signal.
    ///
    /// # Safety
    ///
    /// `this` must be live at the call. Its owner may free it as soon as the signal is stored.
    pub(crate) unsafe fn unpark(this: *const Self) {
        // SAFETY: the parker is live until the swap has happened; then only the clone is used.
        let (wait_point, before) = unsafe {
            (Arc::clone(&(*this).wait_point), (*this).state.swap(Self::SIGNALLED, Release))
        };
        if before == Self::ASLEEP {
            wait_point.notify();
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
