//! Samples short holds, which come too fast for each to be recorded.
//!
//! Time is cut into intervals of `QUANTUM`, and each interval has one sampling point. The hold that
//! covers the point is charged the whole interval, and other short holds are charged nothing. In the
//! long run each line gets its true sum, and no state is needed but the clock. The points lie
//! irregularly, so that no loop or timer can keep in step with them.

use crate::os::Nanos;

/// A hold shorter than this is sampled. A longer one is charged its exact length.
pub(super) const SHORT_HOLD: Nanos = 2_000;
const QUANTUM_BITS: u32 = 13;
const QUANTUM: Nanos = 1 << QUANTUM_BITS;

/// Counts the sampling points before `time`.
#[inline]
fn points_before(time: Nanos) -> u64 {
    let quantum = time / QUANTUM;
    let mixed = quantum.wrapping_mul(quantum).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    quantum + u64::from(time % QUANTUM > mixed >> (u64::BITS - QUANTUM_BITS))
}

/// Returns the time to charge a short hold: one `QUANTUM` for each sampling point that it covers.
#[inline]
pub(super) fn sampled_length(since: Nanos, now: Nanos) -> Nanos {
    points_before(now).saturating_sub(points_before(since)) * QUANTUM
}

/// Whether a hold, short or long, is charged any time at all.
#[inline]
pub(super) fn is_charged(since: Nanos, now: Nanos) -> bool {
    now.saturating_sub(since) >= SHORT_HOLD || points_before(now) > points_before(since)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_lines_of_a_regular_loop_are_charged_their_true_sums() {
        const ROUNDS: u64 = 1_000_000;
        // Recording a hold takes `cost` itself, which shifts the loop against the sampling points.
        for (lengths, gap, cost) in
            [([100, 300], 0, 100), ([500, 1500], 48, 0), ([64, 64], 64, 400)]
        {
            let (mut now, mut charged) = (1 << 50, [0; 2]);
            for line in (0..2 * ROUNDS).map(|hold| hold as usize % 2) {
                let share = sampled_length(now, now + lengths[line]);
                charged[line] += share;
                now += lengths[line] + gap + if share > 0 { cost } else { 0 };
            }
            for (charged, length) in charged.into_iter().zip(lengths) {
                let each = charged / ROUNDS;
                assert!(each.abs_diff(length) <= length / 20, "{each} for {length}");
            }
        }
    }
}
