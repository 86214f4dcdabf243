//! The recorder's clock.

/// A span of time, or a reading of [`now`], in nanoseconds.
pub(crate) type Nanos = u64;

/// A monotonic clock. On Linux every copy of this crate in a process reads the same one.
#[inline]
pub(crate) fn now() -> Nanos {
    super::monotonic()
}
