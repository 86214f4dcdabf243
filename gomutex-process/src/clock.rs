//! The monotonic clock, the processor's cycle counter scaled to match it, and processor time.
//!
//! The counter takes about a third as long to read as the monotonic clock, so code that runs inside a
//! lock reads the counter where it can.
#![allow(unsafe_code)]

use std::sync::OnceLock;
use std::time::Duration;

/// Measuring for this long finds the counter's rate to about one part in 100,000.
const PRECISE_CALIBRATION: Duration = Duration::from_millis(10);
/// [`Scale::nanos_per_tick`] is a fixed-point number with this many bits after the point.
const FRACTION_BITS: u32 = 32;

/// Reads one of Linux's clocks, in nanoseconds.
#[inline]
fn read(clock: libc::clockid_t) -> Option<u64> {
    // SAFETY: zeros are a valid `timespec`, and the call writes only to it.
    let (result, time) = unsafe {
        let mut time: libc::timespec = std::mem::zeroed();
        (libc::clock_gettime(clock, &mut time), time)
    };
    (result == 0).then(|| time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64)
}

/// Reads the monotonic clock, in nanoseconds.
#[inline]
pub fn now() -> u64 {
    read(libc::CLOCK_MONOTONIC).unwrap_or(0)
}

/// Returns the processor time of the process `pid` in nanoseconds, or `None` once the process is gone.
pub fn processor_time(pid: u32) -> Option<u64> {
    let mut clock = 0;
    // SAFETY: the call writes only to `clock`.
    let exists = unsafe { libc::clock_getcpuclockid(pid as i32, &mut clock) == 0 };
    if exists { read(clock) } else { None }
}

/// Returns the processor time of the calling process, in nanoseconds.
pub fn process_time() -> u64 {
    read(libc::CLOCK_PROCESS_CPUTIME_ID).unwrap_or(0)
}

/// Returns the processor time of the calling thread, in nanoseconds.
pub fn thread_time() -> u64 {
    read(libc::CLOCK_THREAD_CPUTIME_ID).unwrap_or(0)
}

/// Reads the processor's cycle counter, or returns zero where there is none.
#[inline]
pub fn counter() -> u64 {
    cfg_select! {
        // SAFETY: every x86-64 processor has the instruction, and it touches no memory.
        target_arch = "x86_64" => { unsafe { std::arch::x86_64::_rdtsc() } }
        _ => { 0 }
    }
}

/// The counter and the monotonic clock at one moment.
#[derive(Clone, Copy, Debug)]
struct Reading {
    ticks: u64,
    nanos: u64,
}

impl Reading {
    /// Tries several times and keeps the quickest try, in case the thread is interrupted during one.
    fn take() -> Self {
        let attempt = |_| {
            let (before, ticks, after) = (now(), counter(), now());
            (after.saturating_sub(before), ticks, before.midpoint(after))
        };
        let (_, ticks, nanos) = (0..8).map(attempt).min().unwrap_or_default();
        Self { ticks, nanos }
    }
}

/// Turns ticks of the counter into nanoseconds.
#[derive(Clone, Copy, Debug)]
pub struct Scale {
    origin: Reading,
    nanos_per_tick: u64,
}

impl Scale {
    /// The scale for ticks that are readings of the monotonic clock already.
    pub const NANOSECONDS: Self =
        Self { origin: Reading { ticks: 0, nanos: 0 }, nanos_per_tick: 1 << FRACTION_BITS };

    /// Returns the scale that passes through both readings, unless the counter stood still.
    fn between(origin: Reading, later: Reading) -> Option<Self> {
        let nanos = u128::from(later.nanos.saturating_sub(origin.nanos)) << FRACTION_BITS;
        let rate = nanos.checked_div(later.ticks.saturating_sub(origin.ticks).into())?;
        Some(Self { origin, nanos_per_tick: rate.try_into().ok()? })
    }

    #[inline]
    fn nanos(self, ticks: u64) -> u128 {
        (u128::from(ticks) * u128::from(self.nanos_per_tick)) >> FRACTION_BITS
    }

    /// Turns a number of ticks into a number of nanoseconds.
    pub fn span(self, ticks: u64) -> u64 {
        self.nanos(ticks).try_into().unwrap_or(u64::MAX)
    }

    /// Turns a reading of the counter into what [`now`] would have returned at that moment.
    pub fn moment(self, ticks: u64) -> u64 {
        match ticks.checked_sub(self.origin.ticks) {
            Some(later) => self.origin.nanos.saturating_add(self.span(later)),
            None => self.origin.nanos.saturating_sub(self.span(self.origin.ticks - ticks)),
        }
    }

    /// Reads the counter and returns its [`moment`](Self::moment), for a scale from [`Clock::calibrate`].
    #[inline]
    pub fn now(self) -> u64 {
        // A true reading cannot overflow, and this runs inside locks, so it does without the checks.
        self.origin.nanos + self.nanos(counter().saturating_sub(self.origin.ticks)) as u64
    }
}

/// Measures the rate of the counter, from the moment when it is made.
#[derive(Debug)]
pub struct Clock {
    /// The first reading, or `None` if the counter cannot be trusted.
    origin: Option<Reading>,
    scale: OnceLock<Scale>,
}

impl Clock {
    /// Starts measuring, if the counter can be trusted.
    pub fn new() -> Self {
        let source =
            std::fs::read("/sys/devices/system/clocksource/clocksource0/current_clocksource");
        let is_trusted = cfg!(target_arch = "x86_64") && source.is_ok_and(|name| name == b"tsc\n");
        Self { origin: is_trusted.then(Reading::take), scale: OnceLock::new() }
    }

    /// Starts measuring the counter on the word of another process, which has found it trustworthy.
    pub fn trusting() -> Self {
        Self { origin: cfg!(target_arch = "x86_64").then(Reading::take), scale: OnceLock::new() }
    }

    /// Whether the counter can be trusted. It can if Linux itself keeps time by it, because Linux has
    /// then checked that it runs evenly and agrees between processors.
    pub fn has_counter(&self) -> bool {
        self.origin.is_some()
    }

    /// Sleeps until the clock is `age` old, and returns the counter's scale if the counter is trusted.
    ///
    /// One millisecond finds the rate to about one part in 10,000, and longer is better in proportion.
    pub fn calibrate(&self, age: Duration) -> Option<Scale> {
        let origin = self.origin?;
        let elapsed = Duration::from_nanos(now().saturating_sub(origin.nanos));
        std::thread::sleep(age.saturating_sub(elapsed));
        Scale::between(origin, Reading::take())
    }

    /// Returns the same scale at every call: the counter's, measured over at least 10 ms, or
    /// [`Scale::NANOSECONDS`] if the counter is not trusted.
    pub fn counter_scale(&self) -> Scale {
        *self
            .scale
            .get_or_init(|| self.calibrate(PRECISE_CALIBRATION).unwrap_or(Scale::NANOSECONDS))
    }
}

impl Default for Clock {
    fn default() -> Self {
        Self::new()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ORIGIN: Reading = Reading { ticks: 1 << 50, nanos: 7_000 };

    #[test]
    fn a_scale_carries_its_two_readings_on_for_a_day() {
        let later = Reading { ticks: ORIGIN.ticks + 3_000_000, nanos: ORIGIN.nanos + 1_000_000 };
        let scale = Scale::between(ORIGIN, later).unwrap();
        assert_eq!(scale.moment(ORIGIN.ticks - 3001), ORIGIN.nanos - 1000);
        assert!(scale.moment(later.ticks).abs_diff(later.nanos) <= 1);
        let day = 86_400_000_000_000;
        assert!(scale.span(3 * day).abs_diff(day) < day / 1_000_000_000);
    }

    #[test]
    fn impossible_readings_give_no_scale_and_no_overflow() {
        assert!(Scale::between(ORIGIN, Reading { nanos: 9_000, ..ORIGIN }).is_none());
        let slow = Scale::between(ORIGIN, Reading { ticks: ORIGIN.ticks + 1, nanos: 9_000 });
        assert_eq!(slow.unwrap().moment(u64::MAX), u64::MAX);
        assert_eq!(Scale::NANOSECONDS.moment(u64::MAX - 1), u64::MAX - 1);
    }
}
