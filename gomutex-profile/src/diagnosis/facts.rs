//! Everything that a profile has about one lock, gathered for the rest of the diagnosis.

use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::time::Duration;

use crate::{Activity, Family, LockProfile, Mode, OpenWait, Party, Profile, Run};

/// Stands for a lock at which no wait has ended.
static NO_WAITS: LazyLock<LockProfile> = LazyLock::new(LockProfile::default);

pub(super) struct Subject<'a> {
    pub(super) profile: &'a Profile,
    pub(super) name: &'a str,
    pub(super) lock: &'a LockProfile,
    /// The processes that used it.
    pub(super) runs: Vec<(&'a Run, &'a Activity)>,
    /// Longest first.
    pub(super) stuck: Vec<&'a OpenWait>,
}

impl<'a> Subject<'a> {
    pub(super) fn all(profile: &'a Profile) -> Vec<Self> {
        let new = |name, lock| Self { profile, name, lock, runs: Vec::new(), stuck: Vec::new() };
        let locks = profile.locks().into_iter();
        let mut all: BTreeMap<_, _> =
            locks.map(|lock| (lock.name(), new(lock.name(), lock))).collect();
        for wait in profile.open_waits().iter().filter(|wait| wait.is_stuck()) {
            all.entry(&wait.lock).or_insert_with(|| new(&wait.lock, &NO_WAITS)).stuck.push(wait);
        }
        for run in profile.runs() {
            for (name, activity) in &run.locks {
                all.entry(name).and_modify(|subject| subject.runs.push((run, activity)));
            }
        }
        all.into_values().collect()
    }

    pub(super) fn family(&self) -> Family {
        self.lock.origin().family
    }

    /// The process in which it had most delay.
    pub(super) fn busiest(&self) -> Option<(&'a Run, &'a Activity)> {
        self.runs.iter().copied().max_by_key(|(_, activity)| activity.delay.total())
    }

    /// How long the processes that used it ran.
    pub(super) fn length(&self) -> Duration {
        if self.runs.is_empty() || self.profile.runs().len() as u64 != self.profile.processes() {
            return self.profile.duration();
        }
        sum(self.runs.iter().map(|(run, _)| run.duration))
    }

    pub(super) fn delay_with_open_waits(&self) -> Duration {
        sum(self.stuck.iter().map(|wait| wait.waited).chain([self.lock.delay()]))
    }

    /// How many locks have this name, and the share of the hottest.
    pub(super) fn instances(&self) -> (u64, f64) {
        self.busiest().map_or((1, 100.0), |(_, activity)| {
            (activity.instances.max(1), percent(activity.hottest_instance, activity.delay.total()))
        })
    }

    /// Whether workers only queue here for their turn to wait for a job.
    pub(super) fn is_idle(&self) -> bool {
        let origin = self.lock.origin();
        let is_receiver =
            |name: &String| name.split('<').next().is_some_and(|name| name.ends_with("Receiver"));
        (origin.receives || origin.guards.iter().any(is_receiver)) && !origin.outlives_recv
    }

    /// Whether most delay is that of threads which a condition variable had just woken.
    pub(super) fn follows_notify(&self) -> bool {
        percent(self.lock.waits().after_notify, self.lock.delay()) >= 50.0
    }
}

pub(super) fn takes_as(party: &Party, mode: Mode) -> bool {
    party.site().is_some_and(|site| site.mode == mode)
}

pub(super) fn sum(times: impl Iterator<Item = Duration>) -> Duration {
    times.fold(Duration::ZERO, Duration::saturating_add)
}

/// `part` as a percentage of `whole`.
pub(crate) fn percent(part: Duration, whole: Duration) -> f64 {
    if whole.is_zero() { 0.0 } else { 100.0 * part.div_duration_f64(whole) }
}
