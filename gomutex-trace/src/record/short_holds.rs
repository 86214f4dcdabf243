//! Holds that are too many to write down each.
//!
//! Every `QUANTUM` of time has one sampling point, and the hold in which it falls is charged the whole
//! quantum. That comes to the same in the long run, and takes no state but the clock. The points lie
//! irregularly, so that no loop or timer can keep in step with them.

use crate::os::Nanos;

/// Longer holds are charged exactly.
pub(super) const BRIEF: Nanos = 2_000;
const QUANTUM_BITS: u32 = 13;
const QUANTUM: Nanos = 1 << QUANTUM_BITS;

#[inline]
fn points_before(time: Nanos) -> u64 {
    let quantum = time / QUANTUM;
    let mixed = quantum.wrapping_mul(quantum).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    quantum + u64::from(time % QUANTUM > mixed >> (u64::BITS - QUANTUM_BITS))
}

/// What to charge a brief hold.
#[inline]
pub(super) fn share(since: Nanos, now: Nanos) -> Nanos {
    points_before(now).saturating_sub(points_before(since)) * QUANTUM
}

/// Whether a hold of any length is charged anything.
#[inline]
pub(super) fn is_charged(since: Nanos, now: Nanos) -> bool {
    now.saturating_sub(since) >= BRIEF || points_before(now) > points_before(since)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_lines_of_a_regular_loop_are_charged_their_true_sums() {
        const ROUNDS: u64 = 1_000_000;
        // A charge takes time itself, and so shifts the loop against the clock.
        for (lengths, gap, cost) in
            [([100, 300], 0, 100), ([500, 1500], 48, 0), ([64, 64], 64, 400)]
        {
            let (mut now, mut charged) = (1 << 50, [0; 2]);
            for line in (0..2 * ROUNDS).map(|hold| hold as usize % 2) {
                let share = share(now, now + lengths[line]);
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
