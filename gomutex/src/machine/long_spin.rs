//! Staying awake through a hold that outlasts the spin, for as long as that has paid of late.
//!
//! A sleeper is woken only when the hold ends, so the lock idles for a wake-up. A waiter that lingers
//! saves that, at the price of a processor. Everything here is a hint: no correctness rests on it.

use std::hint::spin_loop;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI8, AtomicU32};

use crate::sys::{self, Nanos};

/// Beside a longer hold, a wake-up is a tenth or less.
const MAX_SPIN_FOR_HOLDER: Nanos = 250_000;
/// A holder that comes back for the lock sooner than this has no work to overlap, and keeps it.
const BETWEEN_LOOKS: Nanos = 1_000;
/// So many waits go without lingering after it has failed, so that trials cost a few percent.
const WAITS_TO_SKIP: i8 = 32;
/// How many failures a run of successes excuses.
const MAX_SCORE: i8 = 4;
/// A yield that takes longer has run another thread.
const IDLE_YIELD: Nanos = 10_000;
/// One that takes this long has lost a time slice. Yields then rest for `WAITS_TO_SKIP` times as long.
const TIME_SLICE: Nanos = 1_000_000;

/// What is known about the locks whose addresses hash alike.
struct History {
    /// Credit, or below zero the waits that are left to rest.
    score: AtomicI8,
    has_spinner: AtomicBool,
}

static HISTORIES: [History; 256] =
    [const { History { score: AtomicI8::new(0), has_spinner: AtomicBool::new(false) } }; _];

fn history(address: usize) -> &'static History {
    &HISTORIES[((address as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as usize]
}

/// Whether lingering has lately failed on the lock at `address`. It does behind a thread that hogs
/// the lock, and that one would keep a processor that it was offered.
pub(super) fn has_failed(address: usize) -> bool {
    history(address).score.load(Relaxed) < 0
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Yield {
    NobodyRan,
    /// Another thread has had a turn, perhaps the holder or a woken sleeper.
    OthersRan,
    /// Time slices have been lost of late, so none was put at risk.
    Skipped,
}

/// Offers the processor to other threads, to see whether any wants it.
pub(super) fn yield_processor() -> Yield {
    /// When the time slices lost so far will have been rested off, in milliseconds that wrap.
    static COOLDOWN_ENDS: AtomicU32 = AtomicU32::new(0);
    /// Room for a few stray losses.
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
    match sys::now() - start {
        ..IDLE_YIELD => Yield::NobodyRan,
        IDLE_YIELD..TIME_SLICE => Yield::OthersRan,
        lost => {
            let added = millis(lost).saturating_mul(WAITS_TO_SKIP as u32).min(MAX_COOLDOWN);
            COOLDOWN_ENDS.store(millis(start).wrapping_add(cooldown + added), Relaxed);
            Yield::OthersRan
        }
    }
}

pub(super) struct LongSpin(&'static History);

impl LongSpin {
    /// Returns `None` unless lingering has a chance on the lock at `address`. One waiter is enough,
    /// but a sleeper that was woken takes over.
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

    /// Whether it has paid of late, and is no mere trial.
    pub(super) fn is_proven(&self) -> bool {
        self.0.score.load(Relaxed) > 0
    }

    /// Spins until `look` says whether the wait was worth it, or for too long.
    pub(super) fn until(self, look: impl Fn() -> Option<bool>) {
        if cfg!(gomutex_loom) {
            return;
        }
        let start = sys::now();
        self.0.has_spinner.store(true, Relaxed);
        let mut looked = start;
        let succeeded = loop {
            match look() {
                Some(succeeded) => break succeeded,
                None if looked - start > MAX_SPIN_FOR_HOLDER => break false,
                None => {}
            }
            let next = looked + BETWEEN_LOOKS;
            while looked < next {
                spin_loop();
                looked = sys::now();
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
}
