//! Starts and stops recordings.

use std::fmt;
use std::sync::atomic::Ordering::Relaxed;

use crate::record::store::{self, RECORDINGS, TIMING_HOLDS};
use crate::record::{self, events};
use crate::snapshot::{self, totals};
use crate::{OpenWait, Profile, os};

/// Records the contention of the whole process, from when it starts until it is finished or dropped.
///
/// Any number may run at once. A wait is counted in full when it ends, provided that some recording
/// was running when it began.
///
/// Tests run as threads of one process. To keep its neighbours' contention out of a test, give it
/// `#[gomutex::profiled_test]`.
#[must_use = "a recording stops when it is dropped"]
pub struct Recording {
    id: totals::Id,
    times_holds: bool,
    #[cfg(feature = "http")]
    pub(crate) served: gomutex_profile::http::Served,
}

impl Recording {
    /// Starts recording contention.
    pub fn start() -> Self {
        Self::begin(false)
    }

    /// Starts recording contention, and the number and length of all holds.
    ///
    /// That adds two readings of the clock to every acquisition in the process.
    pub fn start_with_holds() -> Self {
        Self::begin(true)
    }

    fn begin(times_holds: bool) -> Self {
        let id = totals::open();
        switch_on(times_holds);
        Self {
            id,
            times_holds,
            #[cfg(feature = "http")]
            served: Default::default(),
        }
    }

    /// The profile so far. The recording goes on.
    ///
    /// The first call in a process reads the program's debug information, which may take a while.
    pub fn snapshot(&self) -> Profile {
        snapshot::take(self.id, snapshot::Stacks::Resolved)
    }

    /// Stops recording and returns the profile.
    pub fn finish(self) -> Profile {
        let profile = self.snapshot();
        events::flush();
        profile
    }
}

impl Drop for Recording {
    fn drop(&mut self) {
        RECORDINGS.fetch_sub(1, Relaxed);
        TIMING_HOLDS.fetch_sub(self.times_holds.into(), Relaxed);
        totals::close(self.id);
    }
}

impl fmt::Debug for Recording {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Recording").field("times_holds", &self.times_holds).finish_non_exhaustive()
    }
}

/// Counts one more running recording. The first call also sets up the recorder.
pub(crate) fn switch_on(times_holds: bool) {
    extern "C" fn after_fork() {
        record::after_fork();
        snapshot::after_fork();
    }
    store::get_or_make(|| {
        os::calibrate_clock();
        os::stay_loaded();
        os::install_fork_gate();
        os::at_fork(after_fork);
        events::prepare();
    });
    RECORDINGS.fetch_add(1, Relaxed);
    TIMING_HOLDS.fetch_add(times_holds.into(), Relaxed);
}

/// The threads that are asleep on a lock right now, longest wait first, each with the lock's holder.
///
/// It takes none of the program's locks, so it works while the program is deadlocked. It sees the
/// waits that began while a recording was running, and returns `None` if none is.
///
/// ```
/// let _recording = gomutex_trace::Recording::start();
/// for wait in gomutex_trace::blocked_now().unwrap_or_default() {
///     eprintln!("{wait}");
/// }
/// ```
pub fn blocked_now() -> Option<Vec<OpenWait>> {
    (RECORDINGS.load(Relaxed) > 0).then(snapshot::open_waits)
}
