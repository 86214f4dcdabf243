//! Timeouts as callers give them, and as the state machines use them.

use std::time::{Duration, Instant};

/// A span of time, or a reading of [`now`](super::now), in nanoseconds.
pub(crate) type Nanos = u64;

/// How long a caller will wait. Making one does not read the clock.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Timeout {
    Never,
    For(Duration),
    Until(Instant),
}

impl Timeout {
    /// Starts the clock. A timeout too long to represent never expires.
    #[inline(always)]
    pub(crate) fn start(self) -> Deadline {
        let left = match self {
            Self::Never => return Deadline::NEVER,
            Self::For(duration) => duration,
            Self::Until(instant) => instant.saturating_duration_since(Instant::now()),
        };
        Deadline(super::now().saturating_add(left.as_nanos().try_into().unwrap_or(Nanos::MAX)))
    }
}

/// The reading of the clock at which a wait gives up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Deadline(Nanos);

impl Deadline {
    pub(crate) const NEVER: Self = Self(Nanos::MAX);
    pub(crate) const PASSED: Self = Self(0);

    /// The time left, or `None` if there is no limit.
    #[inline]
    pub(crate) fn remaining(self) -> Option<Duration> {
        (self != Self::NEVER).then(|| Duration::from_nanos(self.0.saturating_sub(super::now())))
    }

    #[inline]
    pub(crate) fn has_passed(self) -> bool {
        self.remaining() == Some(Duration::ZERO)
    }
}

/// What a parker does when its sleep ends with no signal, and the clock says that time is left.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum EarlyWake {
    /// It sleeps again, so it never returns before the deadline.
    SleepAgain,
    /// It returns, so a sleep with a deadline ends even if the clock stands still.
    Return,
}
