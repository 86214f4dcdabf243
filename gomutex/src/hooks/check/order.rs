//! The check of lock order. It keeps a graph with an edge from each lock that a thread holds to the
//! lock that the thread waits for, and searches for a cycle whenever an edge is new.
//!
//! The rules are those of `gomutex_order`. A lock's class is its name, or else its creating line.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, PoisonError};

use gomutex_order::{Acquisition, Edge, Graph, View, mix};

use super::held::{self, Held};
use super::report::{Finding, LONGEST_CYCLE};
use crate::hooks::Mode;

/// How many pairs of shards of one name are remembered. A new pair may push out an old one.
const PAIRS: usize = 4096;

/// A lock-free set. It may forget a member when another is added.
struct LossySet([AtomicU64; 1 << 15]);

impl LossySet {
    const fn new() -> Self {
        Self([const { AtomicU64::new(0) }; _])
    }

    #[inline]
    fn slots(&self, key: u64) -> [&AtomicU64; 2] {
        [key, key >> 32].map(|bits| &self.0[bits as usize % self.0.len()])
    }

    #[inline]
    fn contains(&self, key: u64) -> bool {
        self.slots(key).iter().any(|slot| slot.load(Relaxed) == key)
    }

    fn insert(&self, key: u64) {
        let [first, second] = self.slots(key);
        if first.load(Relaxed) == 0 { first } else { second }.store(key, Relaxed);
    }

    fn remove(&self, key: u64) {
        for slot in self.slots(key) {
            let _ = slot.compare_exchange(key, 0, Relaxed, Relaxed);
        }
    }
}

/// The edges that have been checked already. Once a program takes no new edges, the check touches
/// no graph.
static SEEN: LossySet = LossySet::new();
/// Nodes that have had a writer.
static WRITTEN: LossySet = LossySet::new();

fn graph(view: View) -> MutexGuard<'static, Graph<Held>> {
    static GRAPHS: [Mutex<Graph<Held>>; 2] = [const { Mutex::new(Graph::EMPTY) }; 2];
    GRAPHS[view as usize].lock().unwrap_or_else(PoisonError::into_inner)
}

fn cycle(
    view: View,
    mut graph: MutexGuard<'_, Graph<Held>>,
    closing: &Edge<Held>,
) -> Option<Finding> {
    let mut cycle = [None; LONGEST_CYCLE];
    let has_writer = |edge: &Edge<Held>| WRITTEN.contains(mix(edge.from, 0));
    let found =
        graph.find_cycle(closing, |one, next| view.waits_for(one, next, has_writer), &mut cycle);
    // Allocating may take a lock that is checked.
    drop(graph);
    found.then(|| Finding::Inversion {
        closing: (closing.held, closing.wanted),
        earlier: cycle.iter().flatten().rev().map(|edge| (edge.held, edge.wanted)).collect(),
    })
}

/// Notes that the thread holds `held`, and is about to wait for `wanted`.
#[inline]
#[track_caller]
pub(super) fn note(held: &Held, wanted: &Held) {
    if held.class == wanted.class && wanted.lock.shard().is_some() {
        // Taking all shards makes an edge for each pair, which would push all other edges out of
        // the graph. So such pairs have a table of their own.
        if !SEEN.contains(mix(held.instance, wanted.instance)) {
            add_pair(held, wanted);
        }
        return;
    }
    for view in View::ALL {
        if let Some(edge) = view.edge([held, wanted], held::iter, |edge| SEEN.contains(edge)) {
            add(view, &edge);
        }
    }
}

#[cold]
#[track_caller]
fn add(view: View, edge: &Edge<Held>) {
    let mut graph = graph(view);
    if let Some(old) = graph.insert(*edge) {
        SEEN.remove(old.fingerprint);
    }
    if let Some(finding) = cycle(view, graph, edge) {
        // If this panics the edge stays unseen, so that it fails every test that takes it.
        finding.report(&edge.wanted.into());
    }
    SEEN.insert(edge.fingerprint);
}

#[cold]
#[track_caller]
fn add_pair(held: &Held, wanted: &Held) {
    static TAKEN: Mutex<[Option<(Held, Held)>; PAIRS]> = Mutex::new([None; PAIRS]);
    let (low, high) = (held.instance.min(wanted.instance), held.instance.max(wanted.instance));
    let mut taken = TAKEN.lock().unwrap_or_else(PoisonError::into_inner);
    let slot = &mut taken[mix(low, high) as usize % PAIRS];
    let opposite = slot.filter(|(first, second)| {
        (first.instance, second.instance) == (wanted.instance, held.instance)
    });
    *slot = opposite.or(Some((*held, *wanted)));
    drop(taken);
    let blocks = |one: &Held, other: &Held| {
        one.access().conflicts_with(other.access()) || WRITTEN.contains(mix(one.instance, 0))
    };
    if let Some(opposite) = opposite {
        if !blocks(wanted, &opposite.0) || !blocks(held, &opposite.1) {
            return;
        }
        Finding::Inversion { closing: (*held, *wanted), earlier: vec![opposite] }
            .report(&(*wanted).into());
    }
    SEEN.insert(mix(held.instance, wanted.instance));
}

/// Notes that the thread is about to wait to write. From now on a read of this lock can wait for
/// another read, with a writer in between.
#[inline]
#[track_caller]
pub(super) fn note_writer(lock: &Held) {
    if !WRITTEN.contains(mix(lock.instance, 0)) {
        first_writer(lock);
    }
}

#[cold]
#[track_caller]
fn first_writer(lock: &Held) {
    let is_new_class = !WRITTEN.contains(mix(lock.class, 0));
    WRITTEN.insert(mix(lock.instance, 0));
    let mut nodes = [Some((View::Certain, lock.instance)), None, None];
    if is_new_class {
        WRITTEN.insert(mix(lock.class, 0));
        nodes[1..].copy_from_slice(&View::ALL.map(|by| Some((by, lock.class))));
    }
    for (view, node) in nodes.into_iter().flatten() {
        let mut cursor = None;
        loop {
            let graph = graph(view);
            let Some((_, edge)) = graph.next_from(node, &mut cursor) else { break };
            if edge.held.mode == Mode::Read
                && let Some(finding) = cycle(view, graph, &edge)
            {
                finding.report(&edge.wanted.into());
            }
        }
    }
}
