//! A futex, a clock and an atomic for loom.
//!
//! Loom runs a model's threads on one real thread and switches only at its own operations, so the
//! plain thread-locals here are shared by the model and change atomically.

use std::cell::{Cell, RefCell};
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{self, Relaxed, SeqCst};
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

loom::thread_local! {
    /// Whether this thread has made a `SeqCst` write since its last `SeqCst` load.
    static HAS_SEQ_CST_WRITE: Cell<bool> = Cell::new(false);
}

/// Loom's atomic with a `const` constructor. A model must touch it before it spawns threads.
///
/// Loom treats `SeqCst` accesses as if they were only `Acquire` and `Release`. What `SeqCst` adds is
/// that a thread's write stays ordered before its later load of another word, and loom can express
/// that only as a fence. So this type puts a fence between a write and a later load if the code
/// asks for `SeqCst` in both. Weakening either access removes the fence.
pub(crate) struct AtomicU32(u32, OnceLock<atomic::AtomicU32>);

impl AtomicU32 {
    pub(crate) const fn new(value: u32) -> Self {
        Self(value, OnceLock::new())
    }

    #[track_caller]
    pub(crate) fn load(&self, order: Ordering) -> u32 {
        if order == SeqCst && HAS_SEQ_CST_WRITE.with(Cell::take) {
            atomic::fence(SeqCst);
        }
        (**self).load(order)
    }

    #[track_caller]
    pub(crate) fn store(&self, value: u32, order: Ordering) {
        note_write(order);
        (**self).store(value, order);
    }

    #[track_caller]
    pub(crate) fn swap(&self, value: u32, order: Ordering) -> u32 {
        note_write(order);
        (**self).swap(value, order)
    }
}

fn note_write(order: Ordering) {
    if order == SeqCst {
        HAS_SEQ_CST_WRITE.with(|has_write| has_write.set(true));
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
