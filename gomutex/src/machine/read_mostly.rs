//! A reader-writer lock whose readers write only to a slot of their own.
//!
//! An *open* slot holds one read of an inner lock, on behalf of all who enter the slot. A writer
//! closes the slots and then waits on the inner lock as any writer does, so sleeping, fairness and
//! timeouts are that lock's. A reader whose slot is closed reads the inner lock directly.
//!
//! # Invariants
//!
//! 1. A slot owns one inner read for as long as its word is not zero. Whoever makes it zero, the
//!    closing writer or the last reader of a closed slot, releases that read.
//! 2. Only an open slot can be entered.
//! 3. Slots are opened and closed, and `open` and `writes` change, only under the writers' mutex.
//!    So none opens between a writer's closing and its release.
//!
//! # Orderings
//!
//! The opener has the writers' mutex, and its `Release` carries the last writer's changes to each
//! reader's `Acquire`. A reader's `Release` reaches whoever makes the word zero, who passes it on
//! through the inner lock. Reader and writer meet in one word, so no fence is needed.

use std::cell::Cell;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU32 as Hint};

use super::{Access, Machine, Progress, RwMachine, Watch};
use crate::policy::Adaptive;
use crate::sys::{AtomicU32, Deadline};

const SLOTS: usize = if cfg!(gomutex_loom) { 2 } else { u32::BITS as usize };
const OPEN: u32 = 1;
const READER: u32 = 2;
/// Further readers go to the inner lock, which enforces the limit.
const FULL: u32 = 1 << 28;

/// Closing a slot and opening it again costs about as much as this many reads of the inner lock.
const READS_PER_WRITE: u32 = 8;
/// A slot opens when its reads have paid for this many writes, and saves up for four times as many.
const WRITES_AHEAD: u32 = 4;

/// Padded rather than aligned, so that the guarded data can share the inner lock's cache line.
#[repr(C)]
struct Slot {
    _before: [u8; 56],
    word: AtomicU32,
    /// Reads, less what writes have cost. Threads that share the slot may lose updates.
    credit: Hint,
    /// The lock's `writes` when they were last charged for.
    charged: Hint,
    _after: [u8; 60],
}

#[repr(C)]
pub(crate) struct ReadMostlyMachine {
    slots: [Slot; SLOTS],
    /// A bit for each open slot.
    open: AtomicU32,
    writes: Hint,
    inner: RwMachine<Adaptive>,
}

/// The calling thread's slot. Threads take them in turn, so those of one pool get different ones.
#[inline]
pub(crate) fn own_slot() -> u8 {
    static NEXT: AtomicU8 = AtomicU8::new(0);
    thread_local!(static SLOT: Cell<Option<u8>> = const { Cell::new(None) });
    SLOT.get().unwrap_or_else(|| {
        std::hint::cold_path();
        let slot = NEXT.fetch_add(1, Relaxed);
        SLOT.set(Some(slot));
        slot
    })
}

impl ReadMostlyMachine {
    #[inline]
    fn slot(&self, slot: u8) -> &Slot {
        &self.slots[usize::from(slot) % SLOTS]
    }

    /// Takes [`Access::ReadIn`], if the slot is open.
    #[inline]
    pub(crate) fn enter(&self, slot: u8) -> bool {
        let Slot { word, credit, .. } = self.slot(slot);
        credit.store(credit.load(Relaxed).saturating_add(1), Relaxed);
        let entered = |state| (state & (OPEN | FULL) == OPEN).then(|| state + READER);
        word.fetch_update(Acquire, Relaxed, entered).is_ok()
    }

    /// For a thread that has had to read the inner lock, and still does.
    #[inline]
    pub(crate) fn open_if_it_pays(&self, slot: u8) {
        let (Slot { credit, charged, .. }, writes) = (self.slot(slot), self.writes.load(Relaxed));
        let cost = writes.wrapping_sub(charged.load(Relaxed)).saturating_mul(READS_PER_WRITE);
        let left =
            credit.load(Relaxed).min(4 * WRITES_AHEAD * READS_PER_WRITE).saturating_sub(cost);
        charged.store(writes, Relaxed);
        credit.store(left, Relaxed);
        if left >= WRITES_AHEAD * READS_PER_WRITE {
            self.open(slot);
        }
    }

    #[cold]
    pub(super) fn open(&self, slot: u8) {
        if !self.inner.try_acquire(Access::Upgradable) {
            return;
        }
        // Only the holder of the mutex can change a zero (2, 3).
        let word = &self.slot(slot).word;
        if word.load(Relaxed) == 0 && self.inner.try_read_below_limit() {
            word.swap(OPEN, Release);
            self.open.store(self.open.load(Relaxed) | 1 << (usize::from(slot) % SLOTS), Relaxed);
        }
        self.inner.release(Access::Upgradable);
    }

    /// For the holder of the writers' mutex.
    #[inline]
    fn close_all(&self) {
        self.writes.store(self.writes.load(Relaxed).wrapping_add(1), Relaxed);
        let mut open = self.open.load(Relaxed);
        while open != 0 {
            if self.slot(open.trailing_zeros() as u8).word.fetch_sub(OPEN, Acquire) == OPEN {
                self.inner.release(Access::Read);
            }
            open &= open - 1;
            self.open.store(open, Relaxed);
        }
    }

    pub(crate) fn is_locked(&self) -> bool {
        let is_held = || self.inner.is_locked_beyond(self.open.load(Acquire).count_ones());
        // A slot that closes between the two loads of one look makes it miss a read.
        self.slots.iter().any(|slot| slot.word.load(Relaxed) >= READER) || is_held() || is_held()
    }

    pub(crate) fn is_locked_exclusive(&self) -> bool {
        self.inner.is_locked_exclusive()
    }

    #[cfg(all(test, gomutex_loom))]
    pub(super) fn is_idle(&self) -> bool {
        self.close_all();
        self.slots.iter().all(|slot| slot.word.load(Relaxed) == 0) && self.inner.is_idle()
    }
}

/// It knows `Read`, `Write`, and the release of `ReadIn`.
impl Machine for ReadMostlyMachine {
    const EXCLUSIVE: Access = Access::Write;
    const UNLOCKED: Self = Self {
        slots: [const {
            Slot {
                _before: [0; _],
                word: AtomicU32::new(0),
                credit: Hint::new(0),
                charged: Hint::new(0),
                _after: [0; _],
            }
        }; SLOTS],
        open: AtomicU32::new(0),
        writes: Hint::new(0),
        inner: RwMachine::UNLOCKED,
    };

    #[inline(always)]
    fn acquire_fast(&self, access: Access) -> Progress {
        if access != Access::Write {
            return self.inner.acquire_fast(access);
        }
        if self.inner.acquire_fast(Access::Upgradable) != Progress::Acquired {
            return Progress::Nothing;
        }
        self.close_all();
        match self.inner.acquire_fast(Access::Upgrade) {
            Progress::Acquired => Progress::Acquired,
            _ => Progress::AmongReaders,
        }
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
        if progress != Progress::AmongReaders {
            if !self.inner.acquire_slow(Access::Upgradable, progress, deadline, watch) {
                return false;
            }
            self.close_all();
        }
        self.inner.acquire_slow(Access::Write, Progress::AmongReaders, deadline, watch)
    }

    #[inline]
    fn try_acquire(&self, access: Access) -> bool {
        if access != Access::Write {
            return self.inner.try_acquire(access);
        }
        if !self.inner.try_acquire(Access::Upgradable) {
            return false;
        }
        self.close_all();
        let acquired = self.inner.try_acquire(Access::Upgrade);
        if !acquired {
            self.inner.release(Access::Upgradable);
        }
        acquired
    }

    #[inline(always)]
    fn release(&self, access: Access) {
        let Access::ReadIn(slot) = access else { return self.inner.release(access) };
        if self.slot(slot).word.fetch_sub(READER, AcqRel) == READER {
            std::hint::cold_path();
            self.inner.release(Access::Read);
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

    /// Returns how many of the reads found their slot open.
    fn reads_between_writes(lock: &ReadMostlyMachine, reads: usize) -> usize {
        let read = |_: &usize| {
            let entered = lock.enter(0);
            if !entered {
                assert!(lock.try_acquire(Access::Read));
                lock.open_if_it_pays(0);
            }
            assert!(lock.is_locked());
            lock.release(if entered { Access::ReadIn(0) } else { Access::Read });
            assert!(!lock.is_locked());
            entered
        };
        assert!(lock.try_acquire(Access::Write));
        lock.release(Access::Write);
        (0..reads).filter(read).count()
    }

    #[test]
    fn slots_are_used_while_writes_are_rare_and_only_then() {
        let lock = ReadMostlyMachine::UNLOCKED;
        let settled = |reads| (0..100).map(|_| reads_between_writes(&lock, reads)).last();
        assert_eq!([settled(100), settled(3), settled(100)], [Some(99), Some(0), Some(99)]);
    }
}
