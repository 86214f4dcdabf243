//! What short holds cost beside their waits.
//!
//! When several cores take a lock in quick succession, its memory and the data under it move from one
//! core's cache to the next. That slows the holders themselves, and looks like useful work. How much of it
//! a mend removes depends on the mend: shards spread the traffic, and data of each thread's own ends it.

use std::time::Duration;

use super::facts::{LockFacts, sum};

/// In a longer hold the traffic is a small part.
const SHORT_HOLD: Duration = Duration::from_micros(1);
/// In a longer hold of a file, the system call is a small part.
const SHORT_WRITE: Duration = Duration::from_micros(50);
/// With fewer cores in use, no two take the lock at once.
const SEVERAL_CORES: f64 = 1.2;

#[derive(Clone, Copy)]
pub(super) enum Outlook {
    AsWaitsSay,
    Between([f64; 2]),
    AtLeast(f64),
}

/// `by_waits` is the gain from ending the waits alone, and `cores` the number in use.
pub(super) fn outlook(facts: &LockFacts<'_>, by_waits: Option<f64>, cores: f64) -> Outlook {
    let origin = facts.lock.origin();
    if origin.is_sampled {
        let is_hidden = ["allocator", "inner lock"].contains(&&*origin.kind);
        return match by_waits {
            Some(gain) if is_hidden && gain > 1.05 => Outlook::AtLeast(gain),
            _ => Outlook::AsWaitsSay,
        };
    }
    // A buffer does away with the system calls, and so gains far more than the waits.
    let writes_lines =
        facts.guards_a_file() && facts.mean_hold().is_some_and(|hold| hold < SHORT_WRITE);
    if let Some(gain) = by_waits.filter(|gain| writes_lines && *gain >= 1.15) {
        return Outlook::AtLeast(gain);
    }
    let is_one_shared_lock = facts
        .busiest()
        .and_then(|(_, activity)| activity.holding.as_ref())
        .is_some_and(|holding| {
            holding.holder_ids.len() > 1 && (holding.instances == 1 || facts.instances().1 >= 75.0)
        });
    let is_short = facts.mean_hold().is_some_and(|hold| hold < SHORT_HOLD);
    if !is_short || !is_one_shared_lock || cores < SEVERAL_CORES || facts.is_idle() {
        return Outlook::AsWaitsSay;
    }
    let cpu = sum(facts
        .runs
        .iter()
        .map(|(run, _)| run.cpu.total().saturating_sub(run.locks[facts.name].burned)));
    let overhead =
        sum(facts.runs.iter().map(|(_, activity)| activity.overhead)).div_duration_f64(cpu);
    let without_overhead = by_waits.unwrap_or(1.0) / (1.0 - overhead.clamp(0.0, 0.9));
    // Larger jobs, or a list for each thread, do away with the holds too, and may gain tenfold.
    let is_mended_away = facts.guards_a_queue() || facts.guards_a_list();
    match without_overhead {
        gain if gain >= 1.15 && (is_mended_away || overhead >= 0.5) => Outlook::AtLeast(gain),
        gain if gain >= 1.3 => Outlook::Between([gain / 1.3, gain * 1.5]),
        _ => Outlook::AsWaitsSay,
    }
}
