//! Waits that never ended: deadlocks, and holders that did not let go.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use super::facts::LockFacts;
use crate::{Family, OpenWait, Profile};

/// Waits for two of other crates' locks must both be this old to suggest a deadlock.
const SUSPICIOUS: Duration = Duration::from_millis(500);

pub(crate) struct Deadlock<'a> {
    /// If it is certain, each waits for the next, and the last for the first.
    pub(crate) waits: Vec<&'a OpenWait>,
    /// It is not for other crates' locks, whose holders are known only once they let go.
    pub(crate) is_certain: bool,
}

impl Deadlock<'_> {
    pub(super) fn involves(&self, lock: &str) -> bool {
        self.waits.iter().any(|wait| wait.lock == lock)
    }
}

/// The lock's longest open wait, if no wait that ended came near it.
pub(super) fn longest<'a>(facts: &LockFacts<'a>) -> Option<&'a OpenWait> {
    let wait = facts.stuck.first().filter(|_| !facts.is_idle())?;
    Some(*wait).filter(|wait| wait.waited / 2 > facts.lock.waits().longest)
}

pub(super) fn deadlocks<'a>(
    profile: &'a Profile,
    all_facts: &[LockFacts<'a>],
) -> Vec<Deadlock<'a>> {
    let mut deadlocks = cycles(profile);
    let is_suspect = |facts: &&LockFacts<'a>| {
        let is_lock = facts.lock.origin().kind != "Semaphore";
        is_lock
            && longest(facts).is_some()
            && !deadlocks.iter().any(|deadlock| deadlock.involves(facts.name))
    };
    let suspects: Vec<_> = all_facts.iter().filter(is_suspect).collect();
    let mut waits: Vec<_> = suspects.iter().flat_map(|facts| &facts.stuck).copied().collect();
    waits.retain(|wait| wait.waited >= SUSPICIOUS);
    let locks: BTreeSet<_> = waits.iter().map(|wait| &wait.lock).collect();
    let has_unknown_holder = suspects.iter().any(|facts| facts.family() != Family::Gomutex);
    if locks.len() > 1 && has_unknown_holder {
        deadlocks.push(Deadlock { waits, is_certain: false });
    }
    deadlocks
}

fn cycles(profile: &Profile) -> Vec<Deadlock<'_>> {
    let stuck = || profile.open_waits().iter().filter(|wait| wait.is_stuck() && !wait.task);
    let mut unvisited: HashMap<_, _> = stuck().map(|wait| (wait.waiter.thread.id, wait)).collect();
    let mut cycles = Vec::new();
    for first in stuck() {
        let (mut path, mut thread) = (Vec::<&OpenWait>::new(), Some(first.waiter.thread.id));
        while let Some(wait) = thread.and_then(|thread| unvisited.remove(&thread)) {
            path.push(wait);
            thread = wait.holder.as_ref().map(|holder| holder.thread.id);
        }
        if let Some(start) = path.iter().position(|wait| Some(wait.waiter.thread.id) == thread) {
            cycles.push(Deadlock { waits: path.split_off(start), is_certain: true });
        }
    }
    cycles
}
