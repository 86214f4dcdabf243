//! Spinning: a thread waits on the processor, because the lock may be free again sooner than a
//! sleep would end.

use std::cell::Cell;
use std::hint::spin_loop;

use crate::policy::rules::Spin;
use crate::sys::{self, Nanos};

/// Go spins for this many rounds of `GO_PAUSES` pause instructions.
const GO_ROUNDS: u32 = 4;
const GO_PAUSES: u32 = 30;

/// How long a waiter spins before it sleeps. A sleep and a wake-up together cost about this much,
/// so the spin at most doubles the cost of a wait that ends in sleep after all.
pub(super) const SPIN_BUDGET: Nanos = 12_000;
/// A wake-up takes well under this time. A woken thread that has still not run is waiting for a
/// processor.
pub(super) const MAX_WAKE_UP_TIME: Nanos = 200_000;
/// A spinner first looks at the lock this many times, one pause instruction apart, without reading
/// the clock. Most waits end within a few transfers of a cache line, and reading the clock costs as
/// much as one transfer.
const QUICK_LOOKS: u32 = 24;
/// After the quick looks, a spinner pauses at least this long between looks.
const SHORTEST_PAUSE: Nanos = 200;
/// How long a spinner stays away from a *hot* lock, which is one that another thread retakes as
/// fast as it can. Every look takes the cache line from that thread, and winning the lock from it
/// only swaps the roles. This pause lasts some thirty transfers of a line, so looks cost that
/// thread a few percent of its time.
const LONG_PAUSE: Nanos = 4_000;
/// One wait in this many starts by checking whether the lock is hot. It is if it is released
/// `HOT_RELEASES` times within `RATE_WINDOW`, which is more often than a cache line could travel
/// between two processors.
const WAITS_PER_CHECK: i8 = 16;
const RATE_WINDOW: Nanos = 400;
const HOT_RELEASES: u32 = 5;
/// The check itself slows the holder, and can make a hot lock look calm. So a thread that has found
/// a lock hot repeats the check this many times before it believes that the lock is calm.
const RECHECKS: i8 = 3;

/// A pause instruction and a reading of the clock together take longer than this on any processor.
const LEAST_STEP: Nanos = 4;

thread_local! {
    /// How many waits pass before the next check. A negative value counts the rechecks that are
    /// left.
    static WAITS_UNTIL_RATE_CHECK: Cell<i8> = const { Cell::new(0) };
    /// A wrapping count of the chances that the thread has had to check on the sleepers.
    static OVERTAKINGS: Cell<u8> = const { Cell::new(0) };
}

/// Measures a spin by the clock, because a pause instruction's length differs tenfold between
/// processors. It also counts the pauses, so that the spin ends even if the clock stands still, as
/// it may under libfaketime or in a simulator.
pub(super) struct SpinTimer {
    start: Nanos,
    elapsed: Nanos,
    pauses: u64,
}

impl SpinTimer {
    #[inline]
    pub(super) fn start() -> Self {
        Self { start: sys::now(), elapsed: 0, pauses: 0 }
    }

    /// Returns the length of the spin up to the end of its last pause.
    #[inline]
    pub(super) fn elapsed(&self) -> Nanos {
        self.elapsed
    }

    /// Runs one pause instruction, and reads the clock.
    #[inline]
    pub(super) fn pause(&mut self) {
        spin_loop();
        self.pauses += 1;
        self.elapsed = sys::now().saturating_sub(self.start).max(self.pauses * LEAST_STEP);
    }
}

/// The state of one spin, from finding the lock held until going to sleep.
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

    /// Pauses for one round, without touching shared memory.
    #[inline]
    pub(super) fn pause(&mut self) {
        self.pause_until(|| false);
    }

    /// Pauses for one round, and stops early once `done` returns `true`.
    #[inline]
    pub(super) fn pause_until(&mut self, done: impl Fn() -> bool) {
        match self.style {
            Spin::BackOff if self.rounds < QUICK_LOOKS => spin_loop(),
            // A pause is a quarter of the spin so far, so it lengthens the wait by at most a
            // quarter.
            Spin::BackOff => self.pause_for((self.spent / 4).max(SHORTEST_PAUSE), done),
            Spin::Counted | Spin::Never => (0..GO_PAUSES).for_each(|_| spin_loop()),
        }
        self.rounds += 1;
    }

    /// Stays away from the lock for a while, because it is hot or another thread has just won the
    /// race for it.
    #[inline]
    pub(super) fn back_off(&mut self) {
        if self.style == Spin::BackOff && self.has_budget() {
            self.pause_for(LONG_PAUSE, || false);
            self.rounds = self.rounds.max(QUICK_LOOKS);
        }
    }

    /// Whether a spinner that overtakes sleepers should now check if the front one is overdue. The
    /// spinner has a chance to when it takes `WOKEN` or ends its quick looks, and uses one chance
    /// in `WAITS_PER_CHECK`.
    #[inline]
    pub(super) fn is_sleeper_check_due(&self, took_woken: bool) -> bool {
        cfg!(gomutex_loom)
            || ((took_woken || self.rounds == QUICK_LOOKS)
                && OVERTAKINGS
                    .replace(OVERTAKINGS.get().wrapping_add(1))
                    .is_multiple_of(WAITS_PER_CHECK as u8))
    }

    /// Whether this wait should start with [`check_release_rate`](Self::check_release_rate).
    #[inline]
    pub(super) fn is_rate_check_due(&self) -> bool {
        if self.style != Spin::BackOff || !self.has_budget() || cfg!(gomutex_loom) {
            return false;
        }
        let waits = WAITS_UNTIL_RATE_CHECK.get();
        WAITS_UNTIL_RATE_CHECK.set(waits - i8::from(waits > 0));
        waits <= 0
    }

    /// Pauses for `RATE_WINDOW`, and backs off if `releases_since` then shows that the lock is hot.
    /// For as long as it is, every wait of this thread starts with this check.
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

    fn pause_for(&mut self, length: Nanos, done: impl Fn() -> bool) {
        let mut timer = SpinTimer::start();
        while timer.elapsed() < length && !done() && !cfg!(gomutex_loom) {
            timer.pause();
        }
        self.spent += timer.elapsed().max(SHORTEST_PAUSE);
    }
}
