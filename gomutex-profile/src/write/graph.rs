//! Call paths as the flamegraphs show them: from the lock outwards, in short names.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::{OTHER, code};
use crate::text::printable;
use crate::{Frame, OpenWait, Owner, Party, Profile, Progress, View};

/// A box that stands for consecutive library frames names at most this many of their crates.
const NAMED_CRATES: usize = 4;

/// What a box stands for, which sets its colour.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// A lock.
    Lock,
    /// The user's innermost function.
    Site,
    /// The user's other functions.
    User,
    /// Another crate's function, or a run of them.
    Library,
    /// `[wake-up]` and the like.
    Nobody,
}

/// One box.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Node {
    /// The box's text, which is safe to print.
    pub label: String,
    /// What it stands for.
    pub kind: Kind,
}

/// What becomes of other crates' frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Libraries {
    /// Consecutive frames of other crates share one box.
    Folded,
    /// Each frame has a box of its own.
    Shown,
}

/// The nanoseconds of delay on each path. `label` gives the name to show for a lock.
pub fn paths(
    profile: &Profile,
    view: View,
    libraries: Libraries,
    label: &dyn Fn(&str) -> String,
) -> BTreeMap<Vec<Node>, u64> {
    let mut paths = BTreeMap::<Vec<Node>, u64>::new();
    let mut add = |lock: String, frames: &[Frame], nanos: u64| {
        let label = if lock == OTHER { lock } else { format!("[{lock}]") };
        let mut path = vec![Node { label, kind: Kind::Lock }];
        path.extend(outwards(profile, frames, libraries));
        let sum = paths.entry(path).or_default();
        *sum = sum.saturating_add(nanos);
    };
    for lock in profile.locks.values() {
        let label = label(lock.name());
        lock.samples(view, |sample| add(label.clone(), sample.frames, sample.tally.nanos()));
    }
    // Open waits are drawn too, because in a run that hung they matter most.
    let stuck = || profile.open_waits.iter().filter(|wait| wait.is_stuck());
    if stuck().map(|wait| wait.waited.as_nanos()).sum::<u128>() > profile.delay().as_nanos() {
        for wait in stuck() {
            let lock = format!("{}, still waiting", label(&wait.lock));
            add(lock, &open_frames(wait, view), wait.waited.as_nanos() as u64);
        }
    }
    paths.retain(|_, nanos| *nanos > 0);
    paths
}

/// The nanoseconds on each path from a lock to what its holders were doing.
pub fn under_locks(
    profile: &Profile,
    libraries: Libraries,
    label: &dyn Fn(&str) -> String,
) -> BTreeMap<Vec<Node>, u64> {
    let mut paths = BTreeMap::<Vec<Node>, u64>::new();
    let locks = profile.runs.iter().flat_map(|run| &run.locks);
    for (name, inside) in
        locks.flat_map(|(name, lock)| lock.inside.iter().map(move |inside| (name, inside)))
    {
        let mut path = vec![Node { label: format!("[{}]", label(name)), kind: Kind::Lock }];
        // One box for each function is enough here, where every sample is at another line.
        let frames =
            Vec::from_iter(inside.frames.iter().map(|frame| Frame { line: None, ..frame.clone() }));
        for run in frames.chunk_by(|a, b| library(a).is_some() && library(b).is_some()) {
            let shown = if libraries == Libraries::Folded { &run[..1] } else { run };
            path.extend(shown.iter().map(|frame| node(profile, frame, Kind::User)));
        }
        let state = match (inside.state, &inside.call) {
            (Progress::Running, _) => None,
            (Progress::Blocked, Some(call)) => Some(format!("[blocked in {}]", printable(call))),
            (Progress::Blocked, None) => Some("[blocked]".into()),
            (Progress::Descheduled, _) => Some("[descheduled]".into()),
            (Progress::Awaiting, _) => Some("[awaiting]".into()),
        };
        path.extend(state.map(|label| Node { label, kind: Kind::Nobody }));
        let sum = paths.entry(path).or_default();
        *sum = sum.saturating_add(inside.time.as_nanos() as u64);
    }
    paths.retain(|_, nanos| *nanos > 0);
    paths
}

fn open_frames(wait: &OpenWait, view: View) -> Vec<Frame> {
    match (view, &wait.holder) {
        (View::Waiters, _) if !wait.frames.is_empty() => wait.frames.clone(),
        (View::Waiters, _) => vec![wait.waiter.site.frame(None)],
        (View::Holders, Some(holder)) => match wait.holders.iter().find(|one| one.at == *holder) {
            Some(known) if !known.frames.is_empty() => known.frames.clone(),
            _ => vec![holder.site.frame(None)],
        },
        (View::Holders, None) => Party::Unseen.frames(None),
    }
}

fn library(frame: &Frame) -> Option<&str> {
    match frame.owner() {
        Owner::Dependency(name) => Some(name),
        Owner::Std => Some("std"),
        _ => None,
    }
}

fn outwards(profile: &Profile, frames: &[Frame], libraries: Libraries) -> Vec<Node> {
    let Some((site, callers)) = frames.split_last() else { return Vec::new() };
    let mut nodes = vec![node(profile, site, Kind::Site)];
    let mut has_site = nodes[0].kind == Kind::Site;
    for run in callers.chunk_by(|a, b| library(a).is_some() && library(b).is_some()).rev() {
        if run.len() > 1 && libraries == Libraries::Folded {
            nodes.push(folded(run));
            continue;
        }
        for frame in run.iter().rev() {
            nodes.push(node(profile, frame, if has_site { Kind::User } else { Kind::Site }));
            has_site |= nodes.last().is_some_and(|node| node.kind == Kind::Site);
        }
    }
    nodes
}

fn node(profile: &Profile, frame: &Frame, kind_if_users: Kind) -> Node {
    let name = frame.function.as_deref();
    let kind = match name {
        _ if library(frame).is_some() => Kind::Library,
        Some(name) if name.starts_with('[') && frame.file.is_none() => Kind::Nobody,
        Some(name) if profile.is_helper(name) => Kind::User,
        _ => kind_if_users,
    };
    let label = match (name, &frame.file, frame.line) {
        (None, Some(file), Some(line)) => printable(&format!("{file}:{line}")).into_owned(),
        _ => Frame { function: name.map(code::short_function), ..frame.clone() }.to_string(),
    };
    Node { label, kind }
}

fn folded(run: &[Frame]) -> Node {
    let crates: BTreeSet<_> = run.iter().filter_map(library).collect();
    let named = crates.iter().filter(|name| **name != "std" || crates.len() == 1);
    let more = if named.clone().count() > NAMED_CRATES { " and more" } else { "" };
    let named = Vec::from_iter(named.take(NAMED_CRATES).copied()).join(", ");
    Node { label: format!("… {}{more}", printable(&named)), kind: Kind::Library }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_starts_at_the_lock_and_runs_of_library_frames_fold() {
        let frames = [
            ("tokio::run", "tokio-1.0.0/src/rt.rs"),
            ("core::poll", "library/core/src/future.rs"),
            ("axum::call", "axum-0.8.0/src/lib.rs"),
            ("app::web::buy::{{closure}}", "src/web.rs"),
            ("app::Shop::get", "src/shop.rs"),
            ("pool::Pool<T>::take", "pool-1.0.0/src/lib.rs"),
        ]
        .map(|(name, file)| Frame::new(Some(name.into()), Some(file.into()), Some(7)));
        let nodes = |libraries| outwards(&Profile::default(), &frames, libraries);
        let folded = nodes(Libraries::Folded);
        assert_eq!(
            Vec::from_iter(folded.iter().map(|node| (&*node.label, node.kind))),
            [
                ("Pool::take (pool-1.0.0/src/lib.rs:7)", Kind::Library),
                ("Shop::get (src/shop.rs:7)", Kind::Site),
                ("web::buy (src/web.rs:7)", Kind::User),
                ("… axum, tokio", Kind::Library),
            ]
        );
        assert_eq!(nodes(Libraries::Shown).len(), frames.len());
    }
}
