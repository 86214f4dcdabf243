//! The recorder's clock: the system's monotonic one, or the processor's counter scaled to match it,
//! which takes a third of the time to read.

use std::sync::OnceLock;

use super::monotonic;

/// A span of time, or a reading of [`now`], in nanoseconds.
pub(crate) type Nanos = u64;

/// Long enough to measure the counter's rate to about one part in 10,000.
const CALIBRATION: Nanos = 1_000_000;

struct Scale {
    origin: (u64, Nanos),
    /// Times 2³².
    nanos_per_tick: u64,
}

static SCALE: OnceLock<Scale> = OnceLock::new();

#[inline]
pub(crate) fn now() -> Nanos {
    let Some(Scale { origin, nanos_per_tick }) = SCALE.get() else { return uncalibrated() };
    origin.1
        + ((u128::from(ticks().saturating_sub(origin.0)) * u128::from(*nanos_per_tick)) >> 32)
            as Nanos
}

/// Out of line, so that callers of [`now`] need no stack frame. `extern "C"` says that it does not unwind.
#[inline(never)]
extern "C" fn uncalibrated() -> Nanos {
    monotonic()
}

#[inline]
#[allow(unsafe_code)]
fn ticks() -> u64 {
    cfg_select! {
        target_arch = "x86_64" => {
            // SAFETY: every x86-64 processor has the instruction, and it touches no memory.
            unsafe { std::arch::x86_64::_rdtsc() }
        }
        _ => { 0 }
    }
}

/// Both clocks at one moment: the tightest of a few tries, in case the thread is interrupted.
fn both() -> (u64, Nanos) {
    let read = |_| {
        let (before, ticks, after) = (monotonic(), ticks(), monotonic());
        (after - before, (ticks, before.midpoint(after)))
    };
    (0..8).map(read).min().unwrap_or_default().1
}

/// Switches to the counter if Linux itself keeps time by it, and so vouches that it runs evenly and
/// agrees between processors.
pub(crate) fn calibrate_clock() {
    let source = std::fs::read("/sys/devices/system/clocksource/clocksource0/current_clocksource");
    if !source.is_ok_and(|source| source == b"tsc\n") {
        return;
    }
    let start = both();
    std::thread::sleep(std::time::Duration::from_nanos(CALIBRATION));
    let origin = both();
    if let Some(rate) =
        (u128::from(origin.1 - start.1) << 32).checked_div(origin.0.saturating_sub(start.0).into())
    {
        SCALE.get_or_init(|| Scale { origin, nanos_per_tick: rate as u64 });
    }
}
