//! The buckets of waiting times. Each power of two has sixteen, so a bucket's midpoint is within
//! about 3% of any time in it.

type Nanos = u64;

const STEP_BITS: u32 = 4;
const STEPS: usize = 1 << STEP_BITS;
/// Waits of 2⁴⁰ ns, or 18 minutes, and more share the last bucket.
const TOP: Nanos = (1 << 40) - 1;

/// How many buckets there are.
pub const BUCKETS: usize = bucket(TOP) + 1;

/// The bucket that a time falls in.
#[inline]
pub const fn bucket(nanos: Nanos) -> usize {
    let nanos = if nanos < TOP { nanos } else { TOP };
    let shift = (nanos | STEPS as Nanos).ilog2() - STEP_BITS;
    shift as usize * STEPS + (nanos >> shift) as usize
}

/// The shortest time in a bucket.
pub const fn floor(bucket: usize) -> Nanos {
    let shift = (bucket / STEPS).saturating_sub(1);
    ((bucket - shift * STEPS) as Nanos) << shift
}

/// The middle of the bucket that starts at `start`.
pub(super) fn midpoint(start: Nanos) -> Nanos {
    start.midpoint(floor(bucket(start) + 1).max(start))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buckets_tile_the_range_and_midpoints_are_close() {
        for index in 0..BUCKETS {
            let (first, last) = (floor(index), floor(index + 1) - 1);
            assert_eq!((bucket(first), bucket(last)), (index, index));
            assert!(midpoint(first) - first <= first / 32);
        }
        assert_eq!(bucket(Nanos::MAX), BUCKETS - 1);
    }
}
