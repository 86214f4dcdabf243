//! The long spin: when a hold outlasts the ordinary spin, one waiter may spin on until the release.
//!
//! A sleeper is woken only when the hold ends, so the lock is idle for as long as the wake-up
//! takes. A long spin saves that time at the price of a processor, so it is used only on locks
//! where it has lately succeeded. Everything here is a hint, and no correctness rests on it.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI8, AtomicU32};

use super::spin::SpinTimer;
use crate::sys::{self, Nanos};

/// Past this, waking a sleeper costs under a tenth of the hold, so spinning no longer pays.
const MAX_SPIN_FOR_HOLDER: Nanos = 250_000;
/// The time between two looks at the lock. A holder that retakes the lock sooner than this has no
/// work outside it that could run in parallel, so it may as well keep the lock.
const BETWEEN_LOOKS: Nanos = 1_000;
/// After a long spin fails, this many waits go without one, so that failures cost a few percent.
const WAITS_TO_SKIP: i8 = 32;
/// A success adds one to a lock's score, up to this limit. Each point excuses one failure.
const MAX_SCORE: i8 = 4;
/// A yield that takes longer than this has let another thread run.
const IDLE_YIELD: Nanos = 10_000;
/// A yield that takes this long has lost a whole time slice to another thread.
const TIME_SLICE: Nanos = 1_000_000;

/// How long spins have lately fared on the locks whose addresses have one hash.
struct History {
    /// A positive score counts recent successes. A negative one counts the waits that have yet to
    /// go without a long spin.
    score: AtomicI8,
    /// Whether some waiter is in a long spin now.
    has_spinner: AtomicBool,
}

static HISTORIES: [History; 256] =
    [const { History { score: AtomicI8::new(0), has_spinner: AtomicBool::new(false) } }; _];

fn history(address: usize) -> &'static History {
    &HISTORIES[((address as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as usize]
}

/// Whether a long spin has lately failed on the lock at `address`. That happens behind a hog, and a
/// waiter should not yield to a hog, which would keep the processor.
pub(super) fn has_failed(address: usize) -> bool {
    history(address).score.load(Relaxed) < 0
}

/// What happened when a waiter offered its processor to other threads.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Yield {
    NobodyRan,
    /// Another thread has run, perhaps the holder or a woken sleeper.
    OthersRan,
    /// The thread did not yield, because yields have lately lost too many time slices.
    Skipped,
}

/// Yields the processor, to find out whether another thread wants it.
pub(super) fn yield_processor() -> Yield {
    /// A yield that loses a time slice is costly, so it adds `WAITS_TO_SKIP` times the lost time to
    /// a cooldown. This is when the cooldown ends, in milliseconds that wrap.
    static COOLDOWN_ENDS: AtomicU32 = AtomicU32::new(0);
    /// No thread yields while more than this many milliseconds of cooldown are left. So a few stray
    /// losses do not stop the yields.
    const MAX_COOLDOWN: u32 = 500;
    if cfg!(gomutex_loom) {
        return Yield::NobodyRan;
    }
    let (start, millis) = (sys::now(), |time: Nanos| (time / 1_000_000) as u32);
    let cooldown = COOLDOWN_ENDS.load(Relaxed).wrapping_sub(millis(start));
    let cooldown = if cooldown > 2 * MAX_COOLDOWN { 0 } else { cooldown };
    if cooldown > MAX_COOLDOWN {
        return Yield::Skipped;
    }
    std::thread::yield_now();
    match sys::now().saturating_sub(start) {
        ..IDLE_YIELD => Yield::NobodyRan,
        IDLE_YIELD..TIME_SLICE => Yield::OthersRan,
        lost => {
            let added = millis(lost).saturating_mul(WAITS_TO_SKIP as u32).min(MAX_COOLDOWN);
            COOLDOWN_ENDS.store(millis(start).wrapping_add(cooldown + added), Relaxed);
            Yield::OthersRan
        }
    }
}

/// Permission for one long spin.
pub(super) struct LongSpin(&'static History);

impl LongSpin {
    /// Returns `None` unless a long spin is worth trying on the lock at `address`. One spinner is
    /// enough for a lock, but a sleeper that was woken may spin beside it.
    pub(super) fn if_promising(address: usize, was_woken: bool) -> Option<Self> {
        let history = history(address);
        #[cfg(all(test, gomutex_loom))]
        if sys::model::spins() {
            return Some(Self(history));
        }
        let score = history.score.load(Relaxed);
        if score < 0 {
            history.score.store(score + 1, Relaxed);
        }
        let is_needed = was_woken || !history.has_spinner.load(Relaxed);
        (score >= 0 && is_needed && sys::is_multiprocessor()).then_some(Self(history))
    }

    /// Whether long spins have lately succeeded on this lock. If not, this one is an experiment.
    pub(super) fn is_proven(&self) -> bool {
        self.0.score.load(Relaxed) > 0
    }

    /// Spins until `look` returns `Some`, which says whether the spin succeeded. The spin fails
    /// after `MAX_SPIN_FOR_HOLDER`.
    pub(super) fn until(self, look: impl Fn() -> Option<bool>) {
        if cfg!(gomutex_loom) {
            return;
        }
        let mut timer = SpinTimer::start();
        self.0.has_spinner.store(true, Relaxed);
        let succeeded = loop {
            match look() {
                Some(succeeded) => break succeeded,
                None if timer.elapsed() > MAX_SPIN_FOR_HOLDER => break false,
                None => {}
            }
            let next = timer.elapsed() + BETWEEN_LOOKS;
            while timer.elapsed() < next {
                timer.pause();
            }
        };
        self.update_score(succeeded);
    }

    fn update_score(self, succeeded: bool) {
        let score = match (self.0.score.load(Relaxed), succeeded) {
            (score, true) => (score + 1).min(MAX_SCORE),
            (score @ 1.., false) => score - 1,
            (_, false) => -WAITS_TO_SKIP,
        };
        self.0.score.store(score, Relaxed);
        self.0.has_spinner.store(false, Relaxed);
    }
}

#[cfg(all(test, not(gomutex_loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_lock_whose_holds_are_too_long_gets_a_long_spin_once_in_33_waits() {
        let tried =
            (0..330).filter_map(|_| LongSpin::if_promising(8, false)).map(|one| one.until(|| None));
        assert_eq!(tried.count(), if sys::is_multiprocessor() { 10 } else { 0 });
    }

    #[test]
    fn a_long_spin_ends_though_the_clock_stands_still() {
        static HISTORY: History =
            History { score: AtomicI8::new(0), has_spinner: AtomicBool::new(false) };
        let finish = sys::spawn_with_frozen_clock(|| LongSpin(&HISTORY).until(|| None));
        finish();
        assert_eq!(HISTORY.score.load(Relaxed), -WAITS_TO_SKIP);
    }
}
