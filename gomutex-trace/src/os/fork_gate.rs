//! Keeps the profiler's threads from being in the middle of their work when the program forks.
//!
//! A program with one thread may rely on no lock being held when it forks. The profiler's threads would
//! break that if they were, say, inside the allocator, whose lock would then stay locked in the child.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::thread::sleep;
use std::time::Duration;

const POLL: Duration = Duration::from_millis(1);
/// A fork goes ahead after this many polls, since the work may be waiting for the forking thread.
const MAX_POLLS: u32 = 250;

static WORKING: AtomicU32 = AtomicU32::new(0);
static FORKING: AtomicU32 = AtomicU32::new(0);

/// Runs `work` once no fork is under way, and makes forks wait until it is done.
pub(crate) fn between_forks<R>(work: impl FnOnce() -> R) -> R {
    struct Working;

    impl Drop for Working {
        fn drop(&mut self) {
            WORKING.fetch_sub(1, SeqCst);
        }
    }

    loop {
        WORKING.fetch_add(1, SeqCst);
        let working = Working;
        if FORKING.load(SeqCst) == 0 {
            return work();
        }
        drop(working);
        sleep(POLL);
    }
}

pub(crate) fn install_fork_gate() {
    extern "C" fn before() {
        FORKING.fetch_add(1, SeqCst);
        (0..MAX_POLLS).take_while(|_| WORKING.load(SeqCst) > 0).for_each(|_| sleep(POLL));
    }

    extern "C" fn in_parent() {
        FORKING.fetch_sub(1, SeqCst);
    }

    extern "C" fn in_child() {
        FORKING.store(0, SeqCst);
        WORKING.store(0, SeqCst);
    }

    super::around_fork(before, in_parent);
    super::at_fork(in_child);
}
