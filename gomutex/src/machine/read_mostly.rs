//! A reader-writer lock whose readers write only to a flag of their own.
//!
//! A reader sets its [`ReaderFlag`], and may read if the flag's slot is *open*. Otherwise it takes
//! a read of an inner reader-writer lock. A writer closes the slots, takes the inner lock as any
//! writer does, and waits for the flags to clear. So this lock is as fair as the inner one.
//!
//! # Invariants
//!
//! 1. Every open slot is in `used`, and so is every slot in which somebody reads.
//! 2. `open`, `used` and `writes` change only under the inner lock's writers' mutex. No slot is
//!    open from when a writer closes the slots until it releases the lock.
//! 3. A writer holds the lock once it holds the inner lock and, after closing the slots, has seen
//!    each flag of the slots in `used` clear.
//!
//! # Orderings
//!
//! A reader sets its flag and then loads `open`; a writer clears `open` and then loads the flags.
//! All four accesses are `SeqCst`, so at least one thread sees the other's store. Opening a slot is
//! a `Release`, which makes the last writer's changes visible to the reader. Clearing a flag is a
//! `Release` too, which orders the reader's reads before the writer's changes, even if other
//! readers use the flag in between.

use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32 as Hint};

use super::reader_flags::{ReaderFlag, ReaderFlags};
use super::{Access, Machine, Progress, RwMachine, Watch};
use crate::policy::Adaptive;
use crate::sys::{AtomicU32, Deadline};

/// One write in this many resets the lock: it leaves all slots closed. A slot opens again if its
/// readers' next sample is accepted.
const WRITES_PER_RESET: u32 = if cfg!(gomutex_loom) { 2 } else { 64 };

#[repr(C)]
pub(crate) struct ReadMostlyMachine {
    flags: ReaderFlags,
    /// The slots that readers may enter now, one bit for each.
    open: AtomicU32,
    /// The slots that have been opened since the last reset. A writer checks their flags.
    used: AtomicU32,
    /// A wrapping count of writes, which only guides the opening and resetting of slots.
    writes: Hint,
    /// Whether the present writer has seen all flags clear. Only `is_locked_exclusive` uses this.
    is_written: AtomicBool,
    inner: RwMachine<Adaptive>,
}

impl ReadMostlyMachine {
    /// Begins a read by setting the flag, if that is clear and its slot is open.
    #[inline]
    pub(crate) fn enter(&self, flag: ReaderFlag) -> bool {
        // The sample is checked first, because it is in the reader's own cache line. While writes
        // are frequent, loading `open` would fetch the writers' busy line one more time.
        self.flags.sample(flag).is_accepted() && self.enter_if_open(flag)
    }

    #[inline]
    pub(super) fn enter_if_open(&self, flag: ReaderFlag) -> bool {
        if !self.flags.try_set(flag) {
            return false;
        }
        let is_open = self.open.load(SeqCst) & flag.bit() != 0;
        if !is_open {
            std::hint::cold_path();
            // Without this, threads that keep trying would keep setting their flags, and the writer
            // might never see them all clear.
            self.flags.sample(flag).suspend();
            self.flags.clear(flag);
        }
        is_open
    }

    /// Ends a read that `enter` began.
    #[inline(always)]
    pub(crate) fn leave(&self, flag: ReaderFlag) {
        self.flags.clear(flag);
    }

    /// Counts a read of the inner lock, which the caller still holds, and opens the flag's slot if
    /// writes have been rare.
    #[inline]
    pub(crate) fn open_if_it_pays(&self, flag: ReaderFlag) {
        if !self.flags.sample(flag).count_read() {
            self.evaluate_sample(flag);
        }
    }

    #[cold]
    #[inline(never)]
    fn evaluate_sample(&self, flag: ReaderFlag) {
        let (sample, writes) = (self.flags.sample(flag), self.writes.load(Relaxed));
        if self.used.load(Relaxed) & flag.bit() != 0
            || sample.had_few_writes(writes) && self.open(flag)
        {
            sample.accept();
        } else {
            sample.begin(writes);
        }
    }

    /// Opens the flag's slot. Returns `false` if another thread has the writers' mutex.
    pub(super) fn open(&self, flag: ReaderFlag) -> bool {
        let has_mutex = self.inner.try_acquire(Access::Upgradable);
        if has_mutex {
            self.used.store(self.used.load(Relaxed) | flag.bit(), Relaxed);
            self.reopen();
            self.inner.release(Access::Upgradable);
        }
        has_mutex
    }

    /// Opens the slots in `used`. The caller of this method, and of the next three, must hold the
    /// writers' mutex.
    fn reopen(&self) {
        self.open.store(self.used.load(Relaxed), Release);
    }

    fn close(&self) {
        self.open.store(0, SeqCst);
    }

    /// Closes the slots, after an attempt on the inner lock that got at least the writers' mutex.
    /// If that attempt got the whole inner lock, this also checks the flags.
    #[inline(never)]
    fn close_and_check_flags(&self, progress: Progress) -> Progress {
        self.close();
        if progress != Progress::Acquired {
            return progress;
        }
        let is_written = self.are_flags_clear();
        self.is_written.store(is_written, Relaxed);
        if is_written { Progress::Acquired } else { Progress::AwaitingFlags }
    }

    #[inline(never)]
    fn reopen_after_write(&self, writes: u32) {
        self.is_written.store(false, Relaxed);
        if writes.is_multiple_of(WRITES_PER_RESET) {
            self.used.store(0, Relaxed);
        }
        self.reopen();
    }

    #[inline]
    fn has_used_slots(&self) -> bool {
        self.used.load(Relaxed) != 0
    }

    fn are_flags_clear(&self) -> bool {
        self.flags.are_clear(self.used.load(Relaxed))
    }

    pub(crate) fn is_locked(&self) -> bool {
        self.inner.is_locked() || !self.are_flags_clear()
    }

    pub(crate) fn is_locked_exclusive(&self) -> bool {
        self.inner.is_locked_exclusive()
            && (!self.has_used_slots() || self.is_written.load(Relaxed))
    }

    #[cfg(test)]
    pub(super) fn is_idle(&self) -> bool {
        self.open.load(Relaxed) == self.used.load(Relaxed)
            && self.flags.is_idle()
            && self.inner.is_idle()
    }
}

/// This machine acquires and releases `Write`, and `Read` of the inner lock.
impl Machine for ReadMostlyMachine {
    const UNLOCKED: Self = Self {
        flags: ReaderFlags::new(),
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
            return self.close_and_check_flags(progress);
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
        let has_inner = progress == Progress::AwaitingFlags
            || self.inner.acquire_fast(Access::Upgrade) == Progress::Acquired
            || self.inner.acquire_slow(Access::Upgrade, progress, deadline, watch);
        if has_inner && self.flags.wait_until_clear(self.used.load(Relaxed), deadline, watch) {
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
        // Checking the flags first keeps an attempt that is bound to fail from turning readers
        // away.
        if !self.are_flags_clear() || !self.inner.try_acquire(Access::Write) {
            return false;
        }
        let acquired = !self.has_used_slots()
            || self.close_and_check_flags(Progress::Acquired) == Progress::Acquired;
        if !acquired {
            self.reopen();
            self.inner.release(Access::Write);
        }
        acquired
    }

    #[inline(always)]
    fn release(&self, access: Access) {
        if access == Access::Write {
            let writes = self.writes.load(Relaxed).wrapping_add(1);
            self.writes.store(writes, Relaxed);
            if self.has_used_slots() {
                self.reopen_after_write(writes);
            }
        }
        self.inner.release(access);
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

    /// Writes once and then reads. Returns how many of the reads used the flag.
    fn reads_between_writes(lock: &ReadMostlyMachine, reads: usize) -> usize {
        let flag = ReaderFlag::numbered(0);
        let read = |_: &usize| {
            let entered = lock.enter(flag);
            if !entered {
                assert!(lock.try_acquire(Access::Read));
                lock.open_if_it_pays(flag);
            }
            assert!(lock.is_locked());
            if entered {
                lock.leave(flag)
            } else {
                lock.release(Access::Read)
            }
            assert!(!lock.is_locked());
            entered
        };
        assert!(lock.try_acquire(Access::Write));
        lock.release(Access::Write);
        (0..reads).filter(read).count()
    }

    #[test]
    fn flags_are_used_while_writes_are_rare_and_only_then() {
        let lock = ReadMostlyMachine::UNLOCKED;
        let until_reset = |reads| {
            (0..WRITES_PER_RESET).map(|_| reads_between_writes(&lock, reads)).sum::<usize>()
        };
        let settled = |reads| [(); 3].map(|()| until_reset(reads))[2];
        // After a reset, one read finds the slot closed, and a whole sample of reads then goes to
        // the inner lock.
        let most = 100 * WRITES_PER_RESET as usize - 1 - read_sample::READS as usize;
        assert_eq!([settled(100), settled(9), settled(100)], [most, 0, most]);
        assert!(lock.is_idle());
    }
}
