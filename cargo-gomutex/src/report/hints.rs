//! What to change, where the numbers say so.

use std::time::Duration;

use gomutex_trace::text::Readable;
use gomutex_trace::{LockProfile, Mode, Party, View};

use super::percent;
use crate::style::counted;

/// Fewer waits than this say little about their distribution.
const MANY_WAITS: u64 = 100;
/// A median wait below this comes from short holds; one above `LONG_WAIT` from long ones.
const SHORT_WAIT: Duration = Duration::from_micros(200);
const LONG_WAIT: Duration = Duration::from_millis(1);

pub(super) fn for_lock(lock: &LockProfile) -> Vec<String> {
    let cause = [readers_behind_a_writer, hot_shard, short_holds, long_holds]
        .into_iter()
        .find_map(|hint| hint(lock));
    [cause, starving(lock), waking_up(lock)].into_iter().flatten().collect()
}

fn mode(party: &Party) -> Option<Mode> {
    party.site().map(|site| site.mode)
}

fn readers_behind_a_writer(lock: &LockProfile) -> Option<String> {
    let (writer, _) = lock
        .sites(View::Holders)
        .into_iter()
        .find(|(holder, _)| mode(holder) == Some(Mode::Write))?;
    let readers = lock
        .blockings()
        .into_iter()
        .filter(|row| row.holder == writer && mode(row.waiter) == Some(Mode::Read));
    let share = percent(readers.map(|row| row.tally.delay).sum(), lock.delay());
    (share >= 50.0).then(|| {
        format!("{share:.0}% is readers behind the writer at {writer}. Build the new value outside the lock, and only swap it in.")
    })
}

fn hot_shard(lock: &LockProfile) -> Option<String> {
    let (shard, tally) = *lock.shards().first()?;
    let share = percent(tally.delay, lock.delay());
    // Delay alone could be one unlucky stall.
    (share >= 75.0 && tally.contentions >= 10 && tally.contentions >= lock.contentions() / 4 * 3).then(|| {
        format!("Shard #{shard} has {share:.0}% of the delay. If there are several shards, one key is hot, and more shards will not help.")
    })
}

fn short_holds(lock: &LockProfile) -> Option<String> {
    let median = lock.waits().percentile(50.0);
    (lock.contentions() >= MANY_WAITS && median < SHORT_WAIT && lock.shards().is_empty()).then(|| {
        format!("Many short holds (median wait {}). Shard the lock, as in #[contended(shards = 64)].", Readable(median))
    })
}

fn long_holds(lock: &LockProfile) -> Option<String> {
    let (holder, tally) = *lock.sites(View::Holders).first()?;
    let share = percent(tally.delay, lock.delay());
    (holder.site().is_some() && share >= 50.0 && lock.waits().percentile(50.0) >= LONG_WAIT).then(|| {
        format!("Holds at {holder} cause {share:.0}%. Move the slow work out of the lock, or shard it if callers need different data.")
    })
}

fn starving(lock: &LockProfile) -> Option<String> {
    let episodes = lock.waits().starvation_episodes;
    (episodes >= 5 && episodes >= lock.contentions() / 10).then(|| {
        format!(
            "Waiters are starving ({}): some thread takes the lock again as soon as it lets go.",
            counted(episodes, "episode")
        )
    })
}

fn waking_up(lock: &LockProfile) -> Option<String> {
    let (holder, tally) = *lock.sites(View::Holders).first()?;
    let share = percent(tally.delay, lock.delay());
    (*holder == Party::WakeUp && share >= 50.0 && lock.contentions() >= MANY_WAITS).then(|| {
        format!("For {share:.0}% of the delay the lock was free while waiters waited for a core. Fewer threads may do better.")
    })
}
