//! Waiting on the processor, for a lock that may be free again sooner than a sleep would end.

use std::hint::spin_loop;

use crate::policy::rules::Spin;
use crate::sys::{self, Nanos};

/// Go's budget: this many rounds of `GO_PAUSES` pause instructions.
const GO_ROUNDS: u32 = 4;
const GO_PAUSES: u32 = 30;

/// About what a sleep and a wake-up cost together. Spinning for that long at most doubles the cost
/// of a wait that ends in sleep after all.
const BUDGET: Nanos = 12_000;
/// Each look at the lock takes its cache line from the holder, so looks are spaced out: by a few
/// transfers of a line at first, then twice as far each time, up to `LONGEST_PAUSE`.
const FIRST_PAUSE: Nanos = 200;
const LONGEST_PAUSE: Nanos = 3_200;

/// One spin budget.
pub(super) struct Spinner {
    style: Spin,
    rounds: u32,
    spent: Nanos,
}

impl Spinner {
    #[inline]
    pub(super) fn new(style: Spin) -> Self {
        Self { style, rounds: 0, spent: 0 }
    }

    #[inline]
    pub(super) fn has_budget(&self) -> bool {
        #[cfg(all(test, gomutex_loom))]
        if sys::model::spins() {
            return self.style != Spin::Never && self.rounds == 0;
        }
        match self.style {
            Spin::Never => false,
            Spin::Counted => self.rounds < GO_ROUNDS && sys::is_multiprocessor(),
            Spin::BackOff => self.spent < BUDGET && sys::is_multiprocessor(),
        }
    }

    /// Spends one round without touching shared memory.
    #[inline]
    pub(super) fn pause(&mut self) {
        self.pause_until(|| false);
    }

    /// Spends one round, or less if `done` says so.
    #[inline]
    pub(super) fn pause_until(&mut self, done: impl Fn() -> bool) {
        if self.style == Spin::BackOff {
            // The clock sets the length because pause instructions differ tenfold between processors.
            let length = (FIRST_PAUSE << self.rounds.min(16)).min(LONGEST_PAUSE);
            let start = sys::now();
            let mut elapsed = 0;
            while elapsed < length && !done() && !cfg!(gomutex_loom) {
                spin_loop();
                elapsed = sys::now() - start;
            }
            self.spent += elapsed.max(FIRST_PAUSE);
        } else {
            (0..GO_PAUSES).for_each(|_| spin_loop());
        }
        self.rounds += 1;
    }
}
