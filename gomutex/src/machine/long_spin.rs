//! Staying awake through a hold that outlasts the spin, for as long as that has paid of late.
//!
//! A sleeper is woken only when the hold ends, so the lock idles for a wake-up. A waiter that lingers
//! saves that, at the price of a processor. Everything here is a hint: no correctness rests on it.

use std::hint::spin_loop;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI8, AtomicU32};

use crate::sys::{self, Nanos};

/// Beside a longer hold, a wake-up is a tenth or less.
const LONGEST: Nanos = 250_000;
/// A holder that comes back for the lock sooner than this has no work to overlap, and keeps it.
const BETWEEN_LOOKS: Nanos = 1_000;
/// So many waits go without lingering after it has failed, so that trials cost a few percent.
const REST: i8 = 32;
/// How many failures a run of successes excuses.
const MOST_CREDIT: i8 = 4;
/// A yield that takes longer has run another thread.
const IDLE_YIELD: Nanos = 10_000;
/// One that takes this long has lost a time slice. Yields then rest for `REST` times as long.
const TIME_SLICE: Nanos = 1_000_000;

/// What is known about the locks whose addresses hash alike.
struct Record {
    /// Credit, or below zero the waits that are left to rest.
    score: AtomicI8,
    is_lingered_on: AtomicBool,
}

static RECORDS: [Record; 256] =
    [const { Record { score: AtomicI8::new(0), is_lingered_on: AtomicBool::new(false) } }; _];

fn record(address: usize) -> &'static Record {
    &RECORDS[((address as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 56) as usize]
}

/// Whether lingering has lately failed on the lock at `address`. It does behind a thread that hogs
/// the lock, and that one would keep a processor that it was offered.
pub(super) fn has_failed(address: usize) -> bool {
    record(address).score.load(Relaxed) < 0
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Core {
    Free,
    /// Another thread has had a turn, perhaps the holder or a woken sleeper.
    Shared,
    /// Time slices have been lost of late, so none was put at risk.
    Crowded,
}

/// Offers the processor to other threads, to see whether any wants it.
pub(super) fn offer_core() -> Core {
    /// When the time slices lost so far will have been rested off, in milliseconds that wrap.
    static PAID_AT: AtomicU32 = AtomicU32::new(0);
    /// Room for a few stray losses.
    const MOST_OWED: u32 = 500;
    if cfg!(gomutex_loom) {
        return Core::Free;
    }
    let (start, millis) = (sys::now(), |time: Nanos| (time / 1_000_000) as u32);
    let owed = PAID_AT.load(Relaxed).wrapping_sub(millis(start));
    let owed = if owed > 2 * MOST_OWED { 0 } else { owed };
    if owed > MOST_OWED {
        return Core::Crowded;
    }
    std::thread::yield_now();
    match sys::now() - start {
        ..IDLE_YIELD => Core::Free,
        IDLE_YIELD..TIME_SLICE => Core::Shared,
        lost => {
            let rest = millis(lost).saturating_mul(REST as u32).min(MOST_OWED);
            PAID_AT.store(millis(start).wrapping_add(owed + rest), Relaxed);
            Core::Shared
        }
    }
}

pub(super) struct Linger(&'static Record);

impl Linger {
    /// Returns `None` unless lingering has a chance on the lock at `address`. One waiter is enough,
    /// but a sleeper that was woken takes over.
    pub(super) fn if_promising(address: usize, was_woken: bool) -> Option<Self> {
        let record = record(address);
        #[cfg(all(test, gomutex_loom))]
        if sys::model::spins() {
            return Some(Self(record));
        }
        let score = record.score.load(Relaxed);
        if score < 0 {
            record.score.store(score + 1, Relaxed);
        }
        let is_needed = was_woken || !record.is_lingered_on.load(Relaxed);
        (score >= 0 && is_needed && sys::is_multiprocessor()).then_some(Self(record))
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
        self.0.is_lingered_on.store(true, Relaxed);
        let mut looked = start;
        let paid = loop {
            match look() {
                Some(paid) => break paid,
                None if looked - start > LONGEST => break false,
                None => {}
            }
            let next = looked + BETWEEN_LOOKS;
            while looked < next {
                spin_loop();
                looked = sys::now();
            }
        };
        self.learn(paid);
    }

    fn learn(self, paid: bool) {
        let score = match (self.0.score.load(Relaxed), paid) {
            (score, true) => (score + 1).min(MOST_CREDIT),
            (score @ 1.., false) => score - 1,
            (_, false) => -REST,
        };
        self.0.score.store(score, Relaxed);
        self.0.is_lingered_on.store(false, Relaxed);
    }
}

#[cfg(all(test, not(gomutex_loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_lock_whose_holds_are_too_long_is_lingered_on_once_in_33_waits() {
        let tried =
            (0..330).filter_map(|_| Linger::if_promising(8, false)).map(|one| one.until(|| None));
        assert_eq!(tried.count(), if sys::is_multiprocessor() { 10 } else { 0 });
    }
}
