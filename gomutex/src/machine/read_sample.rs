//! Decides whether to open a slot of a read-mostly lock, by counting the writes that happen during
//! a sample of its readers' reads. An open slot speeds up reads, and slows down every write.
//!
//! The result is only a hint, so threads that share the slot may lose each other's updates.

use std::sync::atomic::Ordering::Relaxed;

use crate::sys::AtomicU32;

/// A sample is this many reads of the inner lock.
pub(super) const READS: u32 = 128;
/// A sample is accepted if at most this many writes happened during it. An open slot costs each
/// write about as much as sixteen reads of the inner lock.
const MOST_WRITES: u32 = READS / 16;

/// The two words in which a slot keeps its sample. Both start at zero.
pub(super) struct ReadSample<'a> {
    /// The reads so far. This equals `READS` only once the sample is accepted.
    pub(super) reads: &'a AtomicU32,
    /// The lock's wrapping count of writes when the sample began.
    pub(super) began_at: &'a AtomicU32,
}

impl ReadSample<'_> {
    #[inline]
    pub(super) fn is_accepted(&self) -> bool {
        self.reads.load(Relaxed) == READS
    }

    /// Counts a read. Returns `false`, without counting it, if the read completes the sample or the
    /// sample is accepted already.
    #[inline]
    pub(super) fn count_read(&self) -> bool {
        let reads = self.reads.load(Relaxed) + 1;
        if reads < READS {
            self.reads.store(reads, Relaxed);
        }
        reads < READS
    }

    /// Whether few enough writes happened during the sample, given the lock's count of `writes`
    /// now.
    pub(super) fn had_few_writes(&self, writes: u32) -> bool {
        writes.wrapping_sub(self.began_at.load(Relaxed)) <= MOST_WRITES
    }

    pub(super) fn accept(&self) {
        self.reads.store(READS, Relaxed);
    }

    /// Withdraws the acceptance. The slot's next read of the inner lock has the sample evaluated
    /// again.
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
