//! `lock_order`: two classes of locks that are taken in opposite orders, anywhere in the packages.

use std::collections::{BTreeMap, HashMap};

use super::finding::{Finding, Lint, chain_labels};
use super::ids::{FileSpan, FunctionId};
use super::summary::{Call, Class, Edge, Orders, Origin, Target};
use super::types::Mode;

/// At most this many different code paths are kept for each ordered pair of classes.
const PATHS: usize = 16;
/// An outer lock is followed through this many calls.
const CALL_DEPTH: usize = 8;

/// The locks that are held around an acquisition. If two code paths share one, they cannot run at
/// once.
type OuterLocks = Vec<(Class, Mode)>;

/// Finds the pairs of classes that can deadlock. `is_wanted` says whether a span is in a file that
/// the user asked to lint.
pub(super) fn findings(orders: Orders, is_wanted: impl Fn(FileSpan) -> bool) -> Vec<Finding> {
    let Orders { mut edges, calls, write_locked } = orders;
    let on_entry = held_on_entry(&calls);
    edges.sort_by_key(|edge| (edge.chain.0.len(), edge.chain.0[0], edge.held_at));
    let mut paths = BTreeMap::<_, Vec<Edge>>::new();
    for mut edge in edges {
        edge.outer_locks.extend(on_entry.get(&edge.function).into_iter().flatten().cloned());
        let known = paths.entry((edge.held.class.clone(), edge.wanted.class.clone())).or_default();
        let sort = |edge: &Edge| (edge.held.mode, edge.wanted.mode, is_within_one_value(edge));
        let is_new = known
            .iter()
            .all(|other| sort(other) != sort(&edge) || other.outer_locks != edge.outer_locks);
        if is_new && known.len() < PATHS {
            known.push(edge);
        }
    }

    // One reader blocks another only if a writer is queued between them.
    let blocks = |held: &Target, wanted: &Target| match (held.mode, wanted.mode) {
        (Mode::Exclusive, _) | (_, Mode::Exclusive) | (Mode::Upgradable, Mode::Upgradable) => true,
        (_, Mode::Recursive) | (Mode::Upgradable, _) => false,
        _ => {
            held.lock.prefers_writers()
                && held.class.as_ref().is_some_and(|class| write_locked.contains(class))
        }
    };
    let can_deadlock = |(one, other): &(&Edge, &Edge)| {
        let excludes = |(class, mode): &(Class, Mode)| {
            other
                .outer_locks
                .iter()
                .any(|outer| outer.0 == *class && outer.1.min(*mode) == Mode::Exclusive)
        };
        blocks(&one.held, &other.wanted)
            && blocks(&other.held, &one.wanted)
            && !one.outer_locks.iter().any(excludes)
            && is_within_one_value(one) == is_within_one_value(other)
    };
    let inversion = |((first, second), forward): (&(_, _), &Vec<Edge>)| {
        let key: (Option<Class>, Option<Class>) = (Clone::clone(second), Clone::clone(first));
        let backward = paths.get(&key).filter(|_| first < second)?;
        let mut pairs =
            forward.iter().flat_map(|one| backward.iter().map(move |other| (one, other)));
        let (one, other) = pairs.find(can_deadlock)?;
        let mut both = [one, other];
        both.sort_by_key(|edge| (is_wanted(edge.chain.0[0]), edge.chain.0[0]));
        is_wanted(both[1].chain.0[0]).then(|| finding(both[1], both[0]))
    };
    paths.iter().filter_map(inversion).collect()
}

/// If both locks are fields of one type, returns whether they belong to the same value. The locks
/// of a parent node and of its child do not.
fn is_within_one_value(edge: &Edge) -> Option<bool> {
    let [held, wanted] =
        [&edge.held, &edge.wanted].map(|one| one.class.as_ref().map(|class| &class.origin));
    let is_one_type = matches!(held, Some(Origin::Field(_))) && held == wanted;
    let places = edge.held.place.as_ref().zip(edge.wanted.place.as_ref());
    is_one_type.then(|| places.is_some_and(|(held, wanted)| held.is_beside(wanted)))
}

/// Finds, for each function that is not public, the locks that all its callers hold.
fn held_on_entry(calls: &[Call]) -> HashMap<FunctionId, OuterLocks> {
    let mut known = HashMap::<FunctionId, OuterLocks>::new();
    for _ in 0..CALL_DEPTH {
        let mut next = HashMap::<FunctionId, OuterLocks>::new();
        for call in calls.iter().filter(|call| call.caller != call.callee) {
            let held =
                || call.outer_locks.iter().chain(known.get(&call.caller).into_iter().flatten());
            let outer_locks =
                next.entry(call.callee).or_insert_with(|| held().take(8).cloned().collect());
            outer_locks.retain(|outer| held().any(|one| one == outer));
        }
        known = next;
    }
    known
}

fn finding(edge: &Edge, opposite: &Edge) -> Finding {
    let [first, second] = [&edge.held, &edge.wanted]
        .map(|one| one.class.as_ref().map(|class| class.name.to_string()).unwrap_or_default());
    let mut spans = chain_labels(&edge.chain, &format!("`{second}` is taken second"));
    spans.push((edge.held_at, format!("`{first}` is taken first")));
    spans.push((opposite.held_at, format!("elsewhere, `{second}` is taken first")));
    spans.extend(chain_labels(&opposite.chain, &format!("and `{first}` second")));
    Finding {
        lint: Lint::LockOrder,
        message: format!("`{first}` and `{second}` are taken in opposite orders"),
        spans,
        help: "two threads can each get one and wait for the other; take them in one order everywhere, or let go of the first".into(),
    }
}
