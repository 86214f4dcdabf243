//! The flags that a read-mostly lock's readers set while they read, and the writer's wait for those
//! flags to clear. The flags are grouped in *slots*, each on cache lines of its own.
//!
//! A flag stands for one reader at a time, so the reader clears it with a plain store. The reader
//! then looks for a sleeping writer, but nothing orders that look after the store, so the two can
//! miss each other. The writer therefore never relies on being woken: each of its sleeps has a
//! timeout, after which it looks again.

use std::cell::Cell;
use std::num::NonZeroU16;
use std::ops::Range;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::time::Duration;

use super::read_sample::ReadSample;
use super::sema::{ParkOptions, Sema, Signal};
use super::spin::Spinner;
use super::{Step, Watch};
use crate::policy::rules::Spin;
use crate::sys::{self, AtomicU32, Deadline, EarlyWake, Timeout};

/// A slot is 128 bytes: the two words of its [`ReadSample`], its flags, and padding. Slots are not
/// aligned, so that the guarded data can share the inner lock's cache line.
const SLOT_WORDS: usize = 32;
const FLAGS: Range<usize> = if cfg!(gomutex_loom) { 2..4 } else { 2..10 };
const SLOTS: usize = if cfg!(gomutex_loom) { 2 } else { u32::BITS as usize };

/// The length of the writer's first sleep. Each sleep that times out doubles the next, so a missed
/// wake-up delays the writer by about as long as it has waited already.
const FIRST_SLEEP: Duration = Duration::from_millis(1);
const LONGEST_SLEEP: Duration = Duration::from_secs(1);

/// Names one of the 256 flags that every lock has, by the index of its word. The word is 1 while a
/// reader uses the flag.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ReaderFlag(NonZeroU16);

impl ReaderFlag {
    /// Returns the flag of the `number`th thread. Consecutive numbers get different slots, so that
    /// the threads of one pool share no cache line.
    pub(super) fn numbered(number: usize) -> Self {
        let index = number % SLOTS * SLOT_WORDS + FLAGS.start + number / SLOTS % FLAGS.len();
        Self(NonZeroU16::new(index as u16).expect("a slot starts with its sample"))
    }

    /// Returns the calling thread's flag. Threads are given the flags in turn.
    #[inline]
    pub(crate) fn own() -> Self {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static OWN: Cell<Option<ReaderFlag>> = const { Cell::new(None) });
        OWN.get().unwrap_or_else(|| {
            std::hint::cold_path();
            let flag = Self::numbered(NEXT.fetch_add(1, Relaxed));
            OWN.set(Some(flag));
            flag
        })
    }

    /// Returns the index of the flag's word. Taking the remainder lets the compiler drop a bounds
    /// check.
    #[inline]
    fn index(self) -> usize {
        usize::from(self.0.get()) % (SLOTS * SLOT_WORDS)
    }

    #[inline]
    fn slot(self) -> usize {
        self.index() / SLOT_WORDS
    }

    /// Returns the bit that stands for this flag's slot in a set of slots.
    #[inline]
    pub(super) fn bit(self) -> u32 {
        1 << self.slot()
    }
}

#[repr(C)]
pub(super) struct ReaderFlags {
    /// The queue in which the writer sleeps. Its word is 1 while the writer is queued.
    writer: Sema,
    _apart: [u8; 48],
    slots: [[AtomicU32; SLOT_WORDS]; SLOTS],
}

impl ReaderFlags {
    pub(super) const fn new() -> Self {
        let slots = [const { [const { AtomicU32::new(0) }; _] }; _];
        Self { writer: Sema::new(), _apart: [0; _], slots }
    }

    #[inline]
    pub(super) fn sample(&self, flag: ReaderFlag) -> ReadSample<'_> {
        let [reads, began_at, ..] = &self.slots[flag.slot()];
        ReadSample { reads, began_at }
    }

    #[inline]
    fn word(&self, flag: ReaderFlag) -> &AtomicU32 {
        &self.slots.as_flattened()[flag.index()]
    }

    /// Sets the flag. Returns `false` if it is set already, by this thread or by another that has
    /// the same flag.
    #[inline]
    pub(super) fn try_set(&self, flag: ReaderFlag) -> bool {
        self.word(flag).swap(1, SeqCst) == 0
    }

    #[inline]
    pub(super) fn clear(&self, flag: ReaderFlag) {
        sys::store_among_swaps(self.word(flag), 0, Release);
        if self.writer.word.load(Relaxed) != 0 {
            self.wake_writer();
        }
    }

    #[cold]
    #[inline(never)]
    fn wake_writer(&self) {
        self.writer.release(|queue| {
            self.writer.word.store(0, Relaxed);
            queue.pop(Signal::Wake);
        });
    }

    /// Whether every flag in the set `slots` is clear.
    #[inline]
    pub(super) fn are_clear(&self, mut slots: u32) -> bool {
        while slots != 0 {
            let slot = &self.slots[slots.trailing_zeros() as usize % SLOTS];
            if slot[FLAGS].iter().fold(0, |any, flag| any | flag.load(SeqCst)) != 0 {
                return false;
            }
            slots &= slots - 1;
        }
        true
    }

    /// Waits until every flag in `slots` is clear. Only one writer at a time may call this. Returns
    /// `false` if the wait was given up.
    pub(super) fn wait_until_clear<W: Watch>(
        &self,
        slots: u32,
        deadline: Deadline,
        watch: &mut W,
    ) -> bool {
        let mut spinner = Spinner::new(Spin::BackOff);
        while !self.are_clear(slots) {
            watch.step(Step::Blocked);
            if watch.limit(deadline).has_passed() {
                return false;
            }
            if !spinner.has_budget() {
                return self.sleep_until_clear(slots, deadline, watch);
            }
            spinner.pause_until(|| self.are_clear(slots));
        }
        true
    }

    /// Sleeps repeatedly until the flags are clear, and reports all of that to the watcher as one
    /// sleep.
    fn sleep_until_clear<W: Watch>(&self, slots: u32, deadline: Deadline, watch: &mut W) -> bool {
        let mut alarm = W::STUCK_AFTER.map_or(Timeout::Never, Timeout::For).start();
        let mut length = FIRST_SLEEP;
        watch.step(Step::Parked);
        while !self.are_clear(slots) {
            if alarm.has_passed() {
                alarm = Deadline::NEVER;
                watch.step(Step::Stuck);
            }
            let deadline = watch.limit(deadline);
            if deadline.has_passed() {
                return false;
            }
            let wake_at = Timeout::For(length).start();
            self.sleep(slots, wake_at.min(deadline).min(alarm));
            if wake_at.has_passed() {
                length = LONGEST_SLEEP.min(2 * length);
            }
        }
        watch.step(Step::Woken);
        true
    }

    /// Sleeps once. The system's timeout ends the sleep whatever the clock says, because otherwise a
    /// missed wake-up would last for ever under a clock that stands still.
    fn sleep(&self, slots: u32, until: Deadline) {
        self.writer.acquire(
            ParkOptions { early_wake: EarlyWake::Return, ..ParkOptions::PLAIN },
            // `SeqCst` only makes a missed wake-up rarer. The timeout would make `Relaxed` correct.
            || self.writer.word.swap(1, SeqCst) == 0,
            |_| if self.are_clear(slots) { Deadline::PASSED } else { until },
            || self.writer.word.store(0, Relaxed),
        );
        sys::model_time_passing();
    }

    #[cfg(test)]
    pub(super) fn is_idle(&self) -> bool {
        let all = u32::MAX >> (u32::BITS as usize - SLOTS);
        self.are_clear(all) && self.writer.is_empty() && self.writer.word.load(Relaxed) == 0
    }
}

#[cfg(all(test, not(gomutex_loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_writer_whose_wake_up_was_missed_looks_again_though_the_clock_stands_still() {
        sys::with_frozen_clock(|| {
            let (flags, flag) = (ReaderFlags::new(), ReaderFlag::numbered(0));
            assert!(flags.try_set(flag));
            // Nobody wakes the writer, so only the timeout can end this sleep.
            flags.sleep(flag.bit(), Timeout::For(FIRST_SLEEP).start());
            flags.clear(flag);
            assert!(flags.is_idle());
        });
    }
}
