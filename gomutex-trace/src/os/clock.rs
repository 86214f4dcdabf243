//! The recorder's clock on Linux. It reads the processor's cycle counter if that can be trusted, and
//! otherwise the monotonic clock, which is slower to read.

use std::sync::OnceLock;
use std::time::Duration;

use gomutex_process::clock::{self, Clock, Scale};

use super::Nanos;

/// The program's first recording waits this long for the counter's rate to be measured.
const CALIBRATION: Duration = Duration::from_millis(1);

static SCALE: OnceLock<Scale> = OnceLock::new();

#[inline]
pub(crate) fn now() -> Nanos {
    match SCALE.get() {
        Some(scale) => scale.now(),
        None => monotonic(),
    }
}

/// This is kept out of line so that callers of [`now`] need no stack frame. `extern "C"` tells the
/// compiler that it does not unwind.
#[inline(never)]
extern "C" fn monotonic() -> Nanos {
    clock::now()
}

/// Makes [`now`] read the counter from here on, if the counter can be trusted.
pub(crate) fn calibrate_clock() {
    if let Some(scale) = Clock::new().calibrate(CALIBRATION) {
        SCALE.get_or_init(|| scale);
    }
}
