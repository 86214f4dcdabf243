//! Waiting on the processor, for a lock that may be free again sooner than a sleep would end.

use std::cell::Cell;
use std::hint::spin_loop;

use crate::policy::rules::Spin;
use crate::sys::{self, Nanos};

/// Go's budget: this many rounds of `GO_PAUSES` pause instructions.
const GO_ROUNDS: u32 = 4;
const GO_PAUSES: u32 = 30;

/// About what a sleep and a wake-up cost together. Spinning for that long at most doubles the cost
/// of a wait that ends in sleep after all.
pub(super) const SPIN_BUDGET: Nanos = 12_000;
/// A woken thread that has not run after this long is not merely on its way.
pub(super) const MAX_WAKE_UP_TIME: Nanos = 200_000;
/// Most waits end within a few transfers of a cache line, and a reading of the clock costs as much
/// as one. So this many looks come first, a single pause instruction apart.
const QUICK_LOOKS: u32 = 24;
/// After those, looks are this far apart or more.
const SHORTEST_PAUSE: Nanos = 200;
/// How long a thread stays away from a lock that someone else takes as fast as it can be had. Every
/// look costs that thread its cache line, and taking the lock from it only swaps the roles. This is
/// some thirty transfers of a line, so that they are a few percent of its time.
const LONG_PAUSE: Nanos = 4_000;
/// One wait in this many starts by finding out whether the lock is such a one: whether it is released
/// `HOT_RELEASES` times in `RATE_WINDOW`, which is more often than a line could travel between two processors.
const WAITS_PER_CHECK: i8 = 16;
const RATE_WINDOW: Nanos = 400;
const HOT_RELEASES: u32 = 5;
/// A probe itself slows the holder, so it takes this many more to believe that the frenzy is over.
const RECHECKS: i8 = 3;

thread_local! {
    /// Below zero while the thread has second opinions left.
    static WAITS_UNTIL_RATE_CHECK: Cell<i8> = const { Cell::new(0) };
    static OVERTAKINGS: Cell<u8> = const { Cell::new(0) };
}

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
            Spin::BackOff => self.spent < SPIN_BUDGET && sys::is_multiprocessor(),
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
        match self.style {
            Spin::BackOff if self.rounds < QUICK_LOOKS => spin_loop(),
            // A pause grows with the wait, so it adds at most a quarter to it.
            Spin::BackOff => self.pause_for((self.spent / 4).max(SHORTEST_PAUSE), done),
            Spin::Counted | Spin::Never => (0..GO_PAUSES).for_each(|_| spin_loop()),
        }
        self.rounds += 1;
    }

    /// Stays away from a lock that was taken from under this thread's nose.
    #[inline]
    pub(super) fn back_off(&mut self) {
        if self.style == Spin::BackOff && self.has_budget() {
            self.pause_for(LONG_PAUSE, || false);
            self.rounds = self.rounds.max(QUICK_LOOKS);
        }
    }

    /// For a spinner that is overtaking sleepers: whether to see how they are doing. That is once
    /// in so many waits.
    #[inline]
    pub(super) fn is_sleeper_check_due(&self, took_woken: bool) -> bool {
        cfg!(gomutex_loom)
            || ((took_woken || self.rounds == QUICK_LOOKS)
                && OVERTAKINGS
                    .replace(OVERTAKINGS.get().wrapping_add(1))
                    .is_multiple_of(WAITS_PER_CHECK as u8))
    }

    /// Whether this wait should start with a [`check_release_rate`](Self::probe).
    #[inline]
    pub(super) fn is_rate_check_due(&self) -> bool {
        if self.style != Spin::BackOff || !self.has_budget() || cfg!(gomutex_loom) {
            return false;
        }
        let waits = WAITS_UNTIL_RATE_CHECK.get();
        WAITS_UNTIL_RATE_CHECK.set(waits - i8::from(waits > 0));
        waits <= 0
    }

    /// Pauses, and backs off if `releases_since` then says that the lock is frantic. For as long as
    /// it is, every wait of this thread probes.
    pub(super) fn check_release_rate(&mut self, releases_since: impl FnOnce() -> u32) {
        self.pause_for(RATE_WINDOW, || false);
        if releases_since() >= HOT_RELEASES {
            WAITS_UNTIL_RATE_CHECK.set(-RECHECKS);
            self.back_off();
        } else {
            let waits = WAITS_UNTIL_RATE_CHECK.get();
            WAITS_UNTIL_RATE_CHECK.set(if waits < 0 { waits + 1 } else { WAITS_PER_CHECK });
        }
    }

    /// By the clock, because pause instructions differ tenfold between processors.
    fn pause_for(&mut self, length: Nanos, done: impl Fn() -> bool) {
        let (start, mut elapsed) = (sys::now(), 0);
        while elapsed < length && !done() && !cfg!(gomutex_loom) {
            spin_loop();
            elapsed = sys::now() - start;
        }
        self.spent += elapsed.max(SHORTEST_PAUSE);
    }
}
