//! What a reader should know beside the verdict and the advice.

use std::time::Duration;

use super::facts::{Subject, percent, takes_as};
use super::finding::Verdict;
use super::gain::Estimate;
use crate::OTHER;
use crate::style::{counted, grouped};
use crate::text::Readable;
use crate::{Family, Mode, Party, Profile, View};

const HOW_TO_GET_STACKS: &str = "Call stacks are missing or partial because the program is stripped or has no debug information. Files and lines are still exact. \
     For stacks, build with `strip = false` and `debug = \"limited\"`, as `cargo gomutex profile` does by default.";

pub(super) fn on_profile(profile: &Profile) -> Vec<String> {
    let coverage = profile.coverage();
    let channels = coverage.full_channels;
    let notes = [
        profile.lacks_symbols().then(|| HOW_TO_GET_STACKS.into()),
        (coverage.dropped > 0).then(|| {
            format!(
                "The probe had no room for {}, so delays may be too low.",
                counted(coverage.dropped, "event")
            )
        }),
        (channels.delay >= profile.duration() / 100 && channels.contentions > 0).then(|| {
            format!(
                "Tasks also waited {} for room in full channels, in {}. That is not a lock: their \
                 receivers are slower than their senders.",
                Readable(channels.delay),
                counted(channels.contentions, "wait")
            )
        }),
    ];
    notes.into_iter().flatten().collect()
}

/// `reads` is what [`reads`] has said.
pub(super) fn on_lock(
    subject: &Subject<'_>,
    estimate: &Estimate,
    verdict: Verdict,
    reads: Option<String>,
) -> Vec<String> {
    let mut remarks = vec![idleness(subject), headroom(estimate), overflow(subject), reads];
    if verdict != Verdict::Minor || subject.lock.delay() >= subject.length() / 20 {
        remarks.push(instances(subject));
    }
    if verdict != Verdict::Minor {
        remarks.extend([
            use_made(subject, estimate),
            estimate.gain.err().filter(|_| verdict != Verdict::Deadlock).map(|unknown| {
                format!("The profile cannot tell what a mend would gain: {}.", unknown.reason())
            }),
            starving(subject),
            holders_not_named(subject),
        ]);
    }
    remarks.into_iter().flatten().collect()
}

fn idleness(subject: &Subject<'_>) -> Option<String> {
    subject.is_idle().then(|| {
        "This is probably idleness: it guards a channel's receiver, and workers queue behind the one that \
         waits in `recv`. To tell, add load. Idle waits shrink; if these grow, a guard lives on through \
         the job."
            .into()
    })
}

fn headroom(estimate: &Estimate) -> Option<String> {
    let (held, headroom) = estimate.held.zip(estimate.headroom())?;
    (held >= 0.01).then(|| {
        format!(
            "It is held {:.0}% of the time, so it saturates at {headroom:.1} times this load.",
            100.0 * held
        )
    })
}

/// Readers do not wait for each other, so their cost shows in no delay, and only `--holds` sees it.
pub(super) fn reads(subject: &Subject<'_>, estimate: &Estimate) -> Option<String> {
    if subject.lock.origin().read_mostly {
        return None;
    }
    let (mut reads, mut all, mut held) = (0_u64, 0_u64, Duration::ZERO);
    for (party, holds) in subject.lock.holds() {
        all = all.saturating_add(holds.acquisitions);
        if takes_as(party, Mode::Read) {
            reads = reads.saturating_add(holds.acquisitions);
            held = held.saturating_add(holds.held);
        }
    }
    let millions = reads as f64 / subject.length().as_secs_f64() / 1e6;
    let is_parallel = estimate.cores.is_none_or(|cores| cores.used > 1.2);
    let is_short = held.as_secs_f64() < reads as f64 * 300e-9;
    let is_single = subject.lock.shards().is_empty() && subject.instances().0 <= 1;
    (all - reads <= all / 100 && millions >= 1.0 && is_short && is_parallel && is_single).then(|| {
        format!(
            "It is seldom written, and read briefly {millions:.0} million times a second. Readers of a \
             RwLock slow each other without waiting: try #[contended(read_mostly)]."
        )
    })
}

fn use_made(subject: &Subject<'_>, estimate: &Estimate) -> Option<String> {
    let (_, activity) = subject.busiest().filter(|(_, activity)| activity.waiters > 0)?;
    let who =
        counted(activity.waiters, if subject.family().is_async() { "task" } else { "thread" });
    Some(format!(
        "{who} waited for it, and it had a queue {:.0}% of the time.",
        100.0 * estimate.queued?
    ))
}

fn instances(subject: &Subject<'_>) -> Option<String> {
    let (count, share) = subject.instances();
    let what = match subject.family() {
        Family::Gomutex => "instances in use",
        Family::Dashmap => "contended shards",
        _ => "contended instances",
    };
    (count > 1 && subject.lock.shards().is_empty()).then(|| {
        format!(
            "{} {what} share this name. The hottest has {share:.0}% of the delay.",
            grouped(count)
        )
    })
}

fn starving(subject: &Subject<'_>) -> Option<String> {
    let episodes = subject.lock.waits().starvation_episodes;
    (episodes >= 5 && episodes >= subject.lock.contentions() / 10).then(|| {
        format!(
            "Waiters are starving ({}), so the lock is often handed over in turn.",
            counted(episodes, "episode")
        )
    })
}

fn share_of(subject: &Subject<'_>, wanted: &Party) -> f64 {
    let holders = subject.lock.sites(View::Holders);
    let found = holders.into_iter().find(|(party, _)| *party == wanted);
    found.map_or(0.0, |(_, tally)| percent(tally.delay, subject.lock.delay()))
}

fn overflow(subject: &Subject<'_>) -> Option<String> {
    if subject.name == OTHER {
        return Some(
            "[other] stands for the locks that came after the profiler's tables were full. Profile a \
             shorter run, or give fewer different names."
                .into(),
        );
    }
    let share = share_of(subject, &Party::Other);
    (share >= 20.0 && subject.lock.delay() >= subject.length() / 100).then(|| {
        format!(
            "[other] has {share:.0}%: holders that could not be named, because the profiler's tables were \
             full, their stacks could not be read, or they took the lock before recording began."
        )
    })
}

fn holders_not_named(subject: &Subject<'_>) -> Option<String> {
    let [wake_up, unseen] = [Party::WakeUp, Party::Unseen].map(|party| share_of(subject, &party));
    if unseen >= 30.0 {
        return Some(format!(
            "[unseen] has {unseen:.0}%: holders that let go while their waiters still spun, or after \
             they gave up. Those who wait are usually the same code."
        ));
    }
    (wake_up >= 50.0).then(|| {
        format!(
            "[wake-up] has {wake_up:.0}%: the next owner was being woken, or waited for a core."
        )
    })
}
