//! A futex and a clock for loom.
//!
//! Loom runs a model's threads on one real thread and switches only at its own operations, so the
//! plain thread-locals here are shared by the model and change atomically.

use std::cell::{Cell, RefCell};
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use loom::sync::atomic;
use loom::thread::{self, Thread};

use super::Nanos;

thread_local! {
    static CLOCK: Cell<Nanos> = const { Cell::new(0) };
    static TICK: Cell<Nanos> = const { Cell::new(0) };
    static SPINS: Cell<bool> = const { Cell::new(false) };
    static SLEEPERS: RefCell<Vec<(*const AtomicU32, Thread)>> = const { RefCell::new(Vec::new()) };
}

/// Starts an execution in which `tick` passes between any two readings of the clock.
pub(crate) fn reset(tick: Duration, spins: bool) {
    CLOCK.set(0);
    TICK.set(tick.as_nanos() as Nanos);
    SPINS.set(spins);
    SLEEPERS.take();
}

/// Whether the model gives a thread one round of spinning before each sleep.
pub(crate) fn spins() -> bool {
    SPINS.get()
}

pub(crate) fn now() -> Nanos {
    CLOCK.replace(CLOCK.get() + TICK.get())
}

pub(super) fn processors() -> usize {
    1
}

/// A timed sleep expires at once. Loom then moves that moment across the other threads' steps.
pub(super) fn futex_wait(word: &AtomicU32, expected: u32, timeout: Option<Duration>) {
    // The kernel sees the latest value, as only a read-modify-write does in loom.
    if word.fetch_add(0, Relaxed) != expected {
        return;
    }
    if let Some(timeout) = timeout {
        return CLOCK.set(CLOCK.get() + timeout.as_nanos() as Nanos);
    }
    SLEEPERS.with_borrow_mut(|sleepers| sleepers.push((word, thread::current())));
    thread::park();
}

pub(super) fn futex_wake(word: *const AtomicU32) {
    let sleeper = SLEEPERS.with_borrow_mut(|sleepers| {
        let index = sleepers.iter().position(|(address, _)| *address == word)?;
        Some(sleepers.remove(index).1)
    });
    if let Some(thread) = sleeper {
        thread.unpark();
    }
}

/// Loom's atomic with a `const` constructor. A model must touch it before it spawns threads.
pub(crate) struct AtomicU32(u32, OnceLock<atomic::AtomicU32>);

impl AtomicU32 {
    pub(crate) const fn new(value: u32) -> Self {
        Self(value, OnceLock::new())
    }
}

impl From<u32> for AtomicU32 {
    fn from(value: u32) -> Self {
        Self(value, atomic::AtomicU32::new(value).into())
    }
}

impl std::ops::Deref for AtomicU32 {
    type Target = atomic::AtomicU32;

    fn deref(&self) -> &Self::Target {
        self.1.get_or_init(|| atomic::AtomicU32::new(self.0))
    }
}
