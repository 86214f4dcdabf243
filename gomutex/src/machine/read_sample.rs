//! Whether the reads of one slot of a read-mostly lock would pay for what the slot costs writers.
//!
//! It is a hint. Threads that share the slot may lose each other's updates.

use std::sync::atomic::Ordering::Relaxed;

use crate::sys::AtomicU32;

/// A trial is this many reads of the inner lock.
pub(super) const READS: u32 = 128;
/// It is passed if there were at most this many writes meanwhile: a slot costs each write about as
/// much as sixteen such reads.
const MOST_WRITES: u32 = READS / 16;

/// Both words start at zero.
pub(super) struct ReadSample<'a> {
    /// `READS` once it is passed.
    pub(super) reads: &'a AtomicU32,
    /// The lock's count of writes, which wraps, when it began.
    pub(super) began_at: &'a AtomicU32,
}

impl ReadSample<'_> {
    #[inline]
    pub(super) fn is_accepted(&self) -> bool {
        self.reads.load(Relaxed) == READS
    }

    /// Counts a read, unless it is the last or the trial is over. Returns whether it did.
    #[inline]
    pub(super) fn count_read(&self) -> bool {
        let reads = self.reads.load(Relaxed) + 1;
        if reads < READS {
            self.reads.store(reads, Relaxed);
        }
        reads < READS
    }

    /// Whether the last read has come after few enough writes.
    pub(super) fn had_few_writes(&self, writes: u32) -> bool {
        writes.wrapping_sub(self.began_at.load(Relaxed)) <= MOST_WRITES
    }

    pub(super) fn accept(&self) {
        self.reads.store(READS, Relaxed);
    }

    /// Takes a pass back, until the next read of the inner lock has it judged again.
    #[inline]
    pub(super) fn suspend(&self) {
        if !cfg!(gomutex_loom) {
            self.reads.store(READS - 1, Relaxed);
        }
    }

    pub(super) fn begin(&self, writes: u32) {
        self.began_at.store(writes, Relaxed);
        self.reads.store(0, Relaxed);
    }
}
