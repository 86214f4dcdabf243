//! What is concluded about one lock.

use std::time::Duration;

use super::advice::Advice;
use super::culprit::Culprit;
use super::gain::Estimate;
use crate::{Activity, LockProfile, OpenWait, Run, Stall};

/// How much a lock matters. The most serious verdict comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Verdict {
    Deadlock,
    /// The lock limits throughput.
    Bottleneck,
    /// The lock makes some waits long.
    Stalls,
    Minor,
}

impl Verdict {
    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Deadlock => "deadlock",
            Self::Bottleneck => "bottleneck",
            Self::Stalls => "stalls",
            Self::Minor => "minor",
        }
    }
}

pub(crate) struct Finding<'a> {
    /// The lock's name in the stored profile.
    pub(crate) name: &'a str,
    /// The name that reports show for the lock.
    pub(crate) label: String,
    pub(crate) lock: &'a LockProfile,
    pub(crate) verdict: Verdict,
    pub(crate) estimate: Estimate,
    pub(crate) culprit: Option<Culprit>,
    pub(crate) advice: Option<Advice>,
    pub(crate) remarks: Vec<String>,
    /// An open wait that is far longer than any which ended.
    pub(crate) hang: Option<&'a OpenWait>,
    /// The process in which the lock had most delay.
    pub(crate) busiest: Option<(&'a Run, &'a Activity)>,
    /// Whether the lock's readers may slow each other by sharing its cache line. They do not wait,
    /// so that cost is not in the delay.
    pub(super) has_contended_reads: bool,
    /// The delay including open waits, or zero if the waiters are only idle workers.
    pub(super) harmful_delay: Duration,
}

impl Finding<'_> {
    /// The verdict with its gain, in a few words.
    pub(crate) fn in_brief(&self) -> String {
        match (self.verdict, self.estimate.gain) {
            (Verdict::Bottleneck, Ok(gain)) => format!("bottleneck, estimated gain {gain:.1}×"),
            (verdict, _) => verdict.as_str().into(),
        }
    }

    /// The longest waits of the busiest process.
    pub(crate) fn stalls(&self) -> &[Stall] {
        self.busiest.map_or(&[], |(_, activity)| &activity.stalls)
    }

    /// The busiest process's mean number of waiters, in each of `parts` equal parts of its run.
    pub(crate) fn strip(&self, parts: u32) -> Vec<f64> {
        let Some((run, activity)) = self.busiest.filter(|(run, _)| run.duration.as_micros() > 0)
        else {
            return Vec::new();
        };
        let part = run.duration / parts;
        let delay = |index| activity.delay.between(part * index, part * (index + 1));
        (0..parts).map(|index| delay(index).div_duration_f64(part)).collect()
    }
}
