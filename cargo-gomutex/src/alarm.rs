//! Prints a certain deadlock as soon as it has happened, while the program is still there.

use std::collections::HashSet;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use gomutex_profile::Profile;
use gomutex_profile::report;

use super::raw;
use super::supervise::Progress;
use crate::{annotate, style};

const LOOK_EVERY: Duration = Duration::from_millis(250);
/// After a costly look, the next comes this many times as much later.
const REST: u32 = 5;

/// Watches until `stop` is disconnected. `sources` is the workspace's folder.
pub(super) fn watch(progress: &Progress<'_>, sources: &std::path::Path, stop: &Receiver<()>) {
    let (mut suspected, mut announced) = (HashSet::new(), HashSet::new());
    let mut pause = LOOK_EVERY;
    while stop.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
        let began = Instant::now();
        let mut profile = stuck_waits(progress);
        let is_new =
            |(members, _): &(Vec<_>, _)| members.iter().all(|member| !announced.contains(member));
        if report::certain_deadlocks(&profile).iter().any(is_new) {
            annotate::from_sources(&mut profile, sources);
        }
        let earlier = std::mem::take(&mut suspected);
        for (members, text) in report::certain_deadlocks(&profile) {
            // The recorder's waits may be half a second old, so a cycle has to be there twice.
            let is_confirmed = members.iter().all(|member| earlier.contains(member));
            if is_confirmed && members.iter().all(|member| !announced.contains(member)) {
                style::eprint(text);
                style::note(
                    "these waits can never end; Ctrl-C stops the program and gives the whole report",
                );
                announced.extend(members.iter().copied());
            }
            suspected.extend(members);
        }
        let is_confirming = !suspected.is_subset(&announced);
        pause = if is_confirming { LOOK_EVERY } else { LOOK_EVERY.max(REST * began.elapsed()) };
    }
}

/// The open waits of all running processes, at gomutex's locks and at others.
fn stuck_waits(progress: &Progress<'_>) -> Profile {
    let mut profile = raw::of_running_processes(progress.folder);
    progress.probe.iter().flat_map(|probe| probe.stuck()).for_each(|probed| profile.merge(probed));
    profile
}
