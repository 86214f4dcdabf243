//! How many processors there are. That can change while a program runs.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicUsize};

use super::os;

/// The count is renewed at most once in 2²⁶ ns, which is 67 ms.
const PERIOD_SHIFT: u32 = 26;

/// The count is zero until it is first needed.
static COUNT: AtomicUsize = AtomicUsize::new(0);
static COUNTED_IN_PERIOD: AtomicU32 = AtomicU32::new(0);

/// Asks the system for the count, which takes a system call or two.
#[cold]
pub(crate) fn count_processors() -> usize {
    // Counting may allocate, and the allocator may take one of our locks. A provisional count keeps
    // that lock from counting again.
    let _ = COUNT.compare_exchange(0, 1, Relaxed, Relaxed);
    let count = os::processors();
    COUNT.store(count, Relaxed);
    count
}

/// Whether another processor could release a lock while this one spins.
#[inline]
pub(crate) fn is_multiprocessor() -> bool {
    match COUNT.load(Relaxed) {
        0 => count_processors() > 1,
        count => count > 1,
    }
}

/// Renews the count if it is old. Threads call this on their way to sleep, where they end up
/// whether the count was too low or too high.
pub(crate) fn recount_if_due() {
    if cfg!(gomutex_loom) {
        return;
    }
    let period = (os::now() >> PERIOD_SHIFT) as u32;
    if COUNTED_IN_PERIOD.load(Relaxed) != period
        && COUNTED_IN_PERIOD.swap(period, Relaxed) != period
    {
        count_processors();
    }
}

#[cfg(all(test, not(gomutex_loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_stale_count_is_renewed() {
        // The other tests must still be told the truth about whether to spin.
        COUNT.store(if os::processors() > 1 { usize::MAX - 1 } else { 0 }, Relaxed);
        COUNTED_IN_PERIOD.store(u32::MAX, Relaxed);
        recount_if_due();
        assert_eq!(COUNT.load(Relaxed), os::processors());
    }
}
