//! From figures to conclusions: does a lock matter, whose code is to blame, and what would a mend gain?
//!
//! This module knows only [`Profile`]. The terminal, the page and `summary.json` all show its result.
//! Every sentence that it makes is safe to print.

mod advice;
mod conclusion;
mod culprit;
mod facts;
mod finding;
mod gain;
mod hang;
mod label;
mod remarks;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::HashMap;
use std::time::Duration;

pub(crate) use self::culprit::{Culprit, callers};
use self::facts::Subject;
pub(crate) use self::facts::percent;
pub(crate) use self::finding::{Finding, Verdict};
use self::gain::Estimates;
pub(crate) use self::hang::Deadlock;
use crate::Profile;
use crate::text::printable;

/// A lock limits the program if mending it could gain this much.
const WORTH_MENDING: f64 = 1.15;

pub(crate) struct Diagnosis<'a> {
    /// A sentence or two.
    pub(crate) conclusion: String,
    /// Most harm first.
    pub(crate) findings: Vec<Finding<'a>>,
    pub(crate) deadlocks: Vec<Deadlock<'a>>,
    /// What a reader should know of the profile as a whole.
    pub(crate) notes: Vec<String>,
}

impl Diagnosis<'_> {
    /// From a lock's stored name to its label.
    pub(crate) fn labeller(&self) -> impl Fn(&str) -> String {
        let labels: HashMap<_, _> =
            self.findings.iter().map(|one| (one.name, &one.label)).collect();
        move |name| {
            labels.get(name).map_or_else(|| printable(name).into(), |label| (*label).clone())
        }
    }
}

pub(crate) fn of(profile: &Profile) -> Diagnosis<'_> {
    let subjects = Subject::all(profile);
    let deadlocks = hang::deadlocks(profile, &subjects);
    let estimates = Estimates::new(profile, &subjects);
    let mut findings: Vec<_> =
        subjects.iter().map(|subject| finding(subject, &estimates, &deadlocks)).collect();
    findings.sort_by_cached_key(|finding| {
        let gain = finding.estimate.gain.ok().filter(|_| finding.verdict == Verdict::Bottleneck);
        // Gains that differ by less than they can be known rank by delay.
        let tenths = gain.map(|gain| (10.0 * gain) as u64);
        let has_hung = finding.hang.is_some_and(|wait| wait.waited.as_secs() >= 1);
        let is_deadlock = finding.verdict == Verdict::Deadlock;
        (Reverse((is_deadlock, has_hung)), finding.verdict, Reverse((tenths, finding.harm)))
    });
    Diagnosis {
        conclusion: conclusion::of(profile, &findings, &deadlocks, estimates.together()),
        notes: remarks::on_profile(profile),
        findings,
        deadlocks,
    }
}

fn finding<'a>(
    subject: &Subject<'a>,
    estimates: &Estimates<'_>,
    deadlocks: &[Deadlock<'_>],
) -> Finding<'a> {
    let estimate = estimates.of(subject);
    let hang = hang::longest(subject);
    let verdict = if deadlocks.iter().any(|deadlock| deadlock.involves(subject.name)) {
        Verdict::Deadlock
    } else if subject.is_idle() {
        Verdict::Minor
    } else if estimate.limits(WORTH_MENDING) && !subject.follows_notify() {
        Verdict::Bottleneck
    } else if hang.is_some() || stalls(subject, &estimate) {
        Verdict::Stalls
    } else {
        Verdict::Minor
    };
    let culprit = culprit::of(subject);
    let advice = match verdict {
        Verdict::Minor => None,
        Verdict::Deadlock => Some(advice::for_deadlock()),
        _ if hang.is_some_and(|wait| wait.waited > subject.lock.delay()) => {
            Some(advice::for_hang())
        }
        _ => Some(advice::of(subject, &estimate, culprit.as_ref())),
    };
    let reads = remarks::reads(subject, &estimate);
    Finding {
        name: subject.name,
        lock: subject.lock,
        label: label::of(subject),
        verdict,
        harm: if subject.is_idle() { Duration::ZERO } else { subject.delay_with_open_waits() },
        has_crowded_reads: reads.is_some(),
        remarks: remarks::on_lock(subject, &estimate, verdict, reads),
        busiest: subject.busiest(),
        estimate,
        culprit,
        advice,
        hang,
    }
}

/// Whether a lock that does not limit throughput still makes waits that someone would notice.
fn stalls(subject: &Subject<'_>, estimate: &gain::Estimate) -> bool {
    let waits = subject.lock.waits();
    let is_herd = subject.follows_notify() && subject.lock.delay() >= subject.length() / 10;
    if is_herd || waits.longest >= Duration::from_millis(50) {
        return true;
    }
    // With every core busy, a holder is now and then off its core for a time slice, and waiters would
    // only wait for a core instead.
    if estimate.cores.is_some_and(|cores| cores.used >= 0.85 * cores.available) {
        return false;
    }
    let long = waits.histogram().filter(|(start, _)| start.as_micros() >= 1000);
    let long: f64 = long.map(|(start, count)| start.as_secs_f64() * count as f64).sum();
    let (length, delay) = (subject.length().as_secs_f64(), subject.lock.delay().as_secs_f64());
    long >= (0.02 * length).max(0.01)
        || (estimate.gain.is_err() && delay >= (0.05 * length).max(0.01))
}
