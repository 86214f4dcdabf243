//! A reader-writer lock whose readers write only to a seat of their own.
//!
//! A reader takes its [`Seat`], and may read if the seat's slot is *open*. Otherwise it reads an inner
//! lock. A writer closes the slots, takes the inner lock as any writer does, and waits for the seats
//! to empty. So fairness is the inner lock's.
//!
//! # Invariants
//!
//! 1. Every open slot is in `used`, and so is every slot in which somebody reads.
//! 2. `open`, `used` and `writes` change only under the writers' mutex, and no slot is open from a
//!    writer's closing until its release.
//! 3. A writer has the lock once it has the inner lock and, after closing, has seen each seat of
//!    `used` empty.
//!
//! # Orderings
//!
//! A reader takes its seat and then loads `open`; a writer clears `open` and then loads the seats.
//! All four are `SeqCst`, so at least one sees the other. Opening is a `Release`, which carries the
//! last writer's changes to the reader. Leaving a seat is one too, which carries the reader's reads
//! to the writer, if need be through the seat's later readers.

use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32 as Hint};

use super::reader_flags::{Seat, Seats};
use super::{Access, Machine, Progress, RwMachine, Watch};
use crate::policy::Adaptive;
use crate::sys::{self, AtomicU32, Deadline};

/// One write in this many leaves the slots closed. Those whose readers still pay open again.
const WRITES_PER_REVIEW: u32 = if cfg!(gomutex_loom) { 2 } else { 64 };

#[repr(C)]
pub(crate) struct ReadMostlyMachine {
    seats: Seats,
    /// These two have a bit for each slot.
    open: AtomicU32,
    used: AtomicU32,
    writes: Hint,
    /// Whether a writer has seen the seats empty. It only informs `is_locked_exclusive`.
    is_written: AtomicBool,
    inner: RwMachine<Adaptive>,
}

impl ReadMostlyMachine {
    /// Takes [`Access::ReadIn`], if the seat is free and its slot is open.
    #[inline]
    pub(crate) fn enter(&self, seat: Seat) -> bool {
        // While writes are frequent, a look at `open` would fetch the busy line one more time.
        self.seats.trial(seat).is_passed() && self.enter_if_open(seat)
    }

    #[inline]
    pub(super) fn enter_if_open(&self, seat: Seat) -> bool {
        if !self.seats.take(seat) {
            return false;
        }
        let is_open = self.open.load(SeqCst) & seat.bit() != 0;
        if !is_open {
            std::hint::cold_path();
            // Otherwise threads that keep trying would never let the seats be empty.
            self.seats.trial(seat).suspend();
            self.seats.leave(seat);
        }
        is_open
    }

    /// For a thread that has had to read the inner lock, and still does.
    #[inline]
    pub(crate) fn open_if_it_pays(&self, seat: Seat) {
        if !self.seats.trial(seat).count_read() {
            self.judge(seat);
        }
    }

    #[cold]
    #[inline(never)]
    fn judge(&self, seat: Seat) {
        let (trial, writes) = (self.seats.trial(seat), self.writes.load(Relaxed));
        if self.used.load(Relaxed) & seat.bit() != 0 || trial.went_well(writes) && self.open(seat) {
            trial.pass();
        } else {
            trial.begin(writes);
        }
    }

    /// Fails if a writer is about.
    pub(super) fn open(&self, seat: Seat) -> bool {
        let has_mutex = self.inner.try_acquire(Access::Upgradable);
        if has_mutex {
            self.used.store(self.used.load(Relaxed) | seat.bit(), Relaxed);
            self.reopen();
            self.inner.release(Access::Upgradable);
        }
        has_mutex
    }

    /// For the holder of the writers' mutex, as are the next three.
    fn reopen(&self) {
        self.open.store(self.used.load(Relaxed), Release);
    }

    fn close(&self) {
        self.open.store(0, SeqCst);
        sys::model_seq_cst();
    }

    /// Goes on from an attempt on the inner lock that got at least the writers' mutex.
    #[inline(never)]
    fn clear_seats(&self, progress: Progress) -> Progress {
        self.close();
        if progress != Progress::Acquired {
            return progress;
        }
        let is_written = self.are_seats_empty();
        self.is_written.store(is_written, Relaxed);
        if is_written { Progress::Acquired } else { Progress::AmongSeats }
    }

    #[inline(never)]
    fn give_seats_back(&self, writes: u32) {
        self.is_written.store(false, Relaxed);
        if writes.is_multiple_of(WRITES_PER_REVIEW) {
            self.used.store(0, Relaxed);
        }
        self.reopen();
    }

    #[inline]
    fn has_used_slots(&self) -> bool {
        self.used.load(Relaxed) != 0
    }

    fn are_seats_empty(&self) -> bool {
        self.seats.are_empty(self.used.load(Relaxed))
    }

    pub(crate) fn is_locked(&self) -> bool {
        self.inner.is_locked() || !self.are_seats_empty()
    }

    pub(crate) fn is_locked_exclusive(&self) -> bool {
        self.inner.is_locked_exclusive()
            && (!self.has_used_slots() || self.is_written.load(Relaxed))
    }

    #[cfg(test)]
    pub(super) fn is_idle(&self) -> bool {
        self.open.load(Relaxed) == self.used.load(Relaxed)
            && self.seats.is_idle()
            && self.inner.is_idle()
    }
}

/// It knows `Read`, `Write`, and the release of `ReadIn`.
impl Machine for ReadMostlyMachine {
    const EXCLUSIVE: Access = Access::Write;
    const UNLOCKED: Self = Self {
        seats: Seats::new(),
        open: AtomicU32::new(0),
        used: AtomicU32::new(0),
        writes: Hint::new(0),
        is_written: AtomicBool::new(false),
        inner: RwMachine::UNLOCKED,
    };

    #[inline(always)]
    fn acquire_fast(&self, access: Access) -> Progress {
        if access != Access::Write {
            return self.inner.acquire_fast(access);
        }
        let progress = self.inner.acquire_fast(Access::Write);
        if progress != Progress::Nothing && self.has_used_slots() {
            return self.clear_seats(progress);
        }
        progress
    }

    fn acquire_slow(
        &self,
        access: Access,
        progress: Progress,
        deadline: Deadline,
        watch: &mut impl Watch,
    ) -> bool {
        if access != Access::Write {
            return self.inner.acquire_slow(access, progress, deadline, watch);
        }
        if progress == Progress::Nothing {
            if !self.inner.acquire_slow(Access::Upgradable, progress, deadline, watch) {
                return false;
            }
            self.close();
        }
        let has_inner = progress == Progress::AmongSeats
            || self.inner.acquire_fast(Access::Upgrade) == Progress::Acquired
            || self.inner.acquire_slow(Access::Upgrade, progress, deadline, watch);
        if has_inner && self.seats.wait_until_empty(self.used.load(Relaxed), deadline, watch) {
            self.is_written.store(self.has_used_slots(), Relaxed);
            return true;
        }
        self.reopen();
        self.inner.release(if has_inner { Access::Write } else { Access::Upgradable });
        false
    }

    #[inline]
    fn try_acquire(&self, access: Access) -> bool {
        if access != Access::Write {
            return self.inner.try_acquire(access);
        }
        // The first look keeps an attempt that is bound to fail from turning readers away.
        if !self.are_seats_empty() || !self.inner.try_acquire(Access::Write) {
            return false;
        }
        let acquired =
            !self.has_used_slots() || self.clear_seats(Progress::Acquired) == Progress::Acquired;
        if !acquired {
            self.reopen();
            self.inner.release(Access::Write);
        }
        acquired
    }

    #[inline(always)]
    fn release(&self, access: Access) {
        match access {
            Access::ReadIn(seat) => self.seats.leave(seat),
            Access::Write => {
                let writes = self.writes.load(Relaxed).wrapping_add(1);
                self.writes.store(writes, Relaxed);
                if self.has_used_slots() {
                    self.give_seats_back(writes);
                }
                self.inner.release(access);
            }
            _ => self.inner.release(access),
        }
    }

    fn release_fair(&self, access: Access) {
        self.release(access);
    }

    fn has_sleepers(&self, access: Access) -> bool {
        self.inner.has_sleepers(access)
    }
}

#[cfg(all(test, not(gomutex_loom)))]
mod tests {
    use super::*;
    use crate::machine::read_sample;

    /// Returns how many of the reads were made in the seat.
    fn reads_between_writes(lock: &ReadMostlyMachine, reads: usize) -> usize {
        let seat = Seat::numbered(0);
        let read = |_: &usize| {
            let entered = lock.enter(seat);
            if !entered {
                assert!(lock.try_acquire(Access::Read));
                lock.open_if_it_pays(seat);
            }
            assert!(lock.is_locked());
            lock.release(if entered { Access::ReadIn(seat) } else { Access::Read });
            assert!(!lock.is_locked());
            entered
        };
        assert!(lock.try_acquire(Access::Write));
        lock.release(Access::Write);
        (0..reads).filter(read).count()
    }

    #[test]
    fn seats_are_used_while_writes_are_rare_and_only_then() {
        let lock = ReadMostlyMachine::UNLOCKED;
        let review = |reads| {
            (0..WRITES_PER_REVIEW).map(|_| reads_between_writes(&lock, reads)).sum::<usize>()
        };
        let settled = |reads| [(); 3].map(|()| review(reads))[2];
        // One read finds that the review has closed the slot, and then comes a trial.
        let most = 100 * WRITES_PER_REVIEW as usize - 1 - read_sample::READS as usize;
        assert_eq!([settled(100), settled(9), settled(100)], [most, 0, most]);
        assert!(lock.is_idle());
    }
}
