//! `lock_order`: two classes of locks that are taken in opposite orders, anywhere in the packages.

use std::collections::{BTreeMap, HashMap};

use super::finding::{Finding, Lint, chain_labels};
use super::ids::{FunctionId, Spot};
use super::summary::{Call, Class, Edge, Orders, Origin, Target};
use super::types::Mode;

/// This many different paths are kept for each order of two classes.
const PATHS: usize = 16;
/// An outer lock is followed through this many calls.
const CALL_DEPTH: usize = 8;

type Gates = Vec<(Class, Mode)>;

/// `is_wanted` says whether a finding may be at a spot.
pub(super) fn findings(orders: Orders, is_wanted: impl Fn(Spot) -> bool) -> Vec<Finding> {
    let Orders { mut edges, calls, written } = orders;
    let on_entry = held_on_entry(&calls);
    edges.sort_by_key(|edge| (edge.chain.0.len(), edge.chain.0[0], edge.held_at));
    let mut paths = BTreeMap::<_, Vec<Edge>>::new();
    for mut edge in edges {
        edge.gates.extend(on_entry.get(&edge.function).into_iter().flatten().cloned());
        let known = paths.entry((edge.held.class.clone(), edge.wanted.class.clone())).or_default();
        let sort = |edge: &Edge| (edge.held.mode, edge.wanted.mode, is_within_one_value(edge));
        let is_new =
            known.iter().all(|other| sort(other) != sort(&edge) || other.gates != edge.gates);
        if is_new && known.len() < PATHS {
            known.push(edge);
        }
    }

    // Two readers are in each other's way only through a writer that waits between them.
    let blocks = |held: &Target, wanted: &Target| match (held.mode, wanted.mode) {
        (Mode::Exclusive, _) | (_, Mode::Exclusive) | (Mode::Upgradable, Mode::Upgradable) => true,
        (_, Mode::Recursive) | (Mode::Upgradable, _) => false,
        _ => {
            held.lock.prefers_writers()
                && held.class.as_ref().is_some_and(|class| written.contains(class))
        }
    };
    let can_deadlock = |(one, other): &(&Edge, &Edge)| {
        let excludes = |(class, mode): &(Class, Mode)| {
            other.gates.iter().any(|gate| gate.0 == *class && gate.1.min(*mode) == Mode::Exclusive)
        };
        blocks(&one.held, &other.wanted)
            && blocks(&other.held, &one.wanted)
            && !one.gates.iter().any(excludes)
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

/// For two fields of one type, whether they are of the same value. A parent and its child are not.
fn is_within_one_value(edge: &Edge) -> Option<bool> {
    let [held, wanted] =
        [&edge.held, &edge.wanted].map(|one| one.class.as_ref().map(|class| &class.origin));
    let is_one_type = matches!(held, Some(Origin::Field(_))) && held == wanted;
    let places = edge.held.place.as_ref().zip(edge.wanted.place.as_ref());
    is_one_type.then(|| places.is_some_and(|(held, wanted)| held.is_beside(wanted)))
}

/// For functions that are not public, the locks that every caller holds.
fn held_on_entry(calls: &[Call]) -> HashMap<FunctionId, Gates> {
    let mut known = HashMap::<FunctionId, Gates>::new();
    for _ in 0..CALL_DEPTH {
        let mut next = HashMap::<FunctionId, Gates>::new();
        for call in calls.iter().filter(|call| call.caller != call.callee) {
            let held = || call.gates.iter().chain(known.get(&call.caller).into_iter().flatten());
            let gates =
                next.entry(call.callee).or_insert_with(|| held().take(8).cloned().collect());
            gates.retain(|gate| held().any(|one| one == gate));
        }
        known = next;
    }
    known
}

fn finding(edge: &Edge, opposite: &Edge) -> Finding {
    let [first, second] = [&edge.held, &edge.wanted]
        .map(|one| one.class.as_ref().map(|class| class.name.to_string()).unwrap_or_default());
    let mut places = chain_labels(&edge.chain, &format!("`{second}` is taken second"));
    places.push((edge.held_at, format!("`{first}` is taken first")));
    places.push((opposite.held_at, format!("elsewhere, `{second}` is taken first")));
    places.extend(chain_labels(&opposite.chain, &format!("and `{first}` second")));
    Finding {
        lint: Lint::LockOrder,
        message: format!("`{first}` and `{second}` are taken in opposite orders"),
        places,
        help: "two threads can each get one and wait for the other; take them in one order everywhere, or let go of the first".into(),
    }
}
