//! Turns the recorder's counters and addresses into a [`Profile`] of names and lines.

pub(crate) mod history;
pub(crate) mod totals;

mod stacks;
mod symbols;

use std::time::Duration;

pub(crate) use symbols::has_read_symbols;

use crate::record::{names, store};
use crate::{OpenWait, Profile, Thread, ThreadAt, os};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stacks {
    Resolved,
    Omitted,
}

pub(crate) fn take(id: totals::Id, with: Stacks) -> Profile {
    // The open waits are read first, so that the totals include every wait that ended before they began.
    let open_waits = open_waits();
    let totals::Totals { mut profile, mut samples, .. } = totals::read(id);
    if with == Stacks::Omitted {
        samples.clear();
    }
    stacks::attach(&mut profile, &samples);
    profile.open_waits = open_waits;
    profile
}

pub(crate) fn open_waits() -> Vec<OpenWait> {
    let at = |id, site| ThreadAt::new(Thread::new(id, os::thread_name(id)), names::site(site));
    let sleepers = store::existing().into_iter().flat_map(|store| store.sleepers.iter());
    let mut waits: Vec<_> = sleepers
        .filter_map(|sleeper| {
            let waiter = sleeper.waiter?;
            let ThreadAt { thread, site, .. } = at(sleeper.thread, waiter.site);
            let waited = Duration::from_nanos(os::now().saturating_sub(sleeper.since));
            let mut wait = OpenWait::new(names::lock(waiter.lock), waited, thread, site);
            wait.shard = sleeper.shard;
            wait.holder = sleeper.holder.map(|(thread, site)| at(thread, site));
            Some(wait)
        })
        .collect();
    waits.sort_by_key(|wait| std::cmp::Reverse(wait.waited));
    waits
}

pub(crate) fn after_fork() {
    totals::after_fork();
    history::after_fork();
    symbols::after_fork();
}
