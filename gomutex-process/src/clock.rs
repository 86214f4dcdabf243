//! The probes' clocks, and processes' processor time.
#![allow(unsafe_code, missing_docs, missing_debug_implementations, clippy::new_without_default)]

use std::sync::OnceLock;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

/// Long enough to measure the counter's rate to about one part in 100,000.
const CALIBRATION: u64 = 10_000_000;

/// Nanoseconds of the monotonic clock.
pub fn now() -> u64 {
    Duration::try_from(clock_gettime(ClockId::Monotonic)).unwrap_or_default().as_nanos() as u64
}

fn counter() -> u64 {
    cfg_select! {
        // SAFETY: every x86-64 processor has the instruction, and it touches no memory.
        target_arch = "x86_64" => { unsafe { std::arch::x86_64::_rdtsc() } }
        _ => { 0 }
    }
}

/// The counter and the monotonic clock at one moment: the tightest of a few tries.
fn both() -> (u64, u64) {
    let read = |_| {
        let (before, ticks, after) = (now(), counter(), now());
        (after - before, (ticks, before.midpoint(after)))
    };
    (0..8).map(read).min().unwrap_or_default().1
}

/// Turns a probe's ticks into nanoseconds.
#[derive(Clone, Copy)]
pub struct Scale {
    origin: (u64, u64),
    nanos_per_tick: f64,
}

impl Scale {
    pub const NANOSECONDS: Self = Self { origin: (0, 0), nanos_per_tick: 1.0 };

    pub fn span(self, ticks: u64) -> u64 {
        (ticks as f64 * self.nanos_per_tick) as u64
    }

    /// As a reading of [`now`].
    pub fn moment(self, ticks: u64) -> u64 {
        self.origin.1.saturating_add(self.span(ticks.saturating_sub(self.origin.0)))
    }
}

pub struct Clock {
    /// Only if Linux itself keeps time by the counter, and so vouches for it.
    origin: Option<(u64, u64)>,
    scale: OnceLock<Scale>,
}

impl Clock {
    pub fn new() -> Self {
        let source =
            std::fs::read("/sys/devices/system/clocksource/clocksource0/current_clocksource");
        Self {
            origin: source.is_ok_and(|source| source == b"tsc\n").then(both),
            scale: OnceLock::new(),
        }
    }

    pub fn has_counter(&self) -> bool {
        self.origin.is_some()
    }

    pub fn counter_scale(&self) -> Scale {
        let Some(origin) = self.origin else { return Scale::NANOSECONDS };
        *self.scale.get_or_init(|| {
            std::thread::sleep(Duration::from_nanos(
                (origin.1 + CALIBRATION).saturating_sub(now()),
            ));
            let (ticks, nanos) = both();
            Scale { origin, nanos_per_tick: (nanos - origin.1) as f64 / (ticks - origin.0) as f64 }
        })
    }
}

/// Nanoseconds of a process's processor time, or `None` once it is gone.
pub fn processor_time(pid: u32) -> Option<u64> {
    let (mut clock, mut time) = (0, libc::timespec { tv_sec: 0, tv_nsec: 0 });
    // SAFETY: the calls write only to `clock` and `time`.
    let is_known = unsafe {
        libc::clock_getcpuclockid(pid as i32, &mut clock) == 0
            && libc::clock_gettime(clock, &mut time) == 0
    };
    is_known.then(|| time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64)
}
