//! The check of lock order. It keeps a graph with an edge from each lock that a thread holds to the
//! lock that the thread waits for, and searches for a cycle whenever an edge is new.
//!
//! Locks with one name certainly serve one purpose. Locks from one creating line may not, because a
//! helper or a `derive` makes unrelated locks on one line. So there are two graphs; see [`View`].

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::graph::{Edge, GATES, Gate, Graph, conflict};
use super::held::{self, Held};
use super::report::{Finding, LONGEST_CYCLE};
use crate::hooks::Mode;

/// How many pairs of shards of one name are remembered. A new pair may push out an old one.
const PAIRS: usize = 4096;

/// What a graph's nodes stand for.
#[derive(Clone, Copy)]
enum View {
    /// A node is a name, or one unnamed lock.
    Certain,
    /// A node is a name or a creating line. A cycle counts only if, at every node, the lock that is
    /// waited for and the lock that is held are different instances. That happens when two values
    /// of one struct take their fields in opposite orders.
    ByLine,
}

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

fn mix(first: u64, second: u64) -> u64 {
    let product =
        u128::from(first ^ 0x243f_6a88_85a3_08d3) * u128::from(second ^ 0x1319_8a2e_0370_7344);
    (product >> 64) as u64 ^ product as u64
}

impl View {
    fn graph(self) -> MutexGuard<'static, Graph> {
        static GRAPHS: [Mutex<Graph>; 2] = [const { Mutex::new(Graph::new()) }; 2];
        GRAPHS[self as usize].lock().unwrap_or_else(PoisonError::into_inner)
    }

    #[inline]
    fn node(self, lock: &Held) -> u64 {
        match self {
            Self::Certain if lock.lock.name().is_none() => lock.instance,
            _ => lock.class,
        }
    }

    /// Returns the thread's outermost locks, as the gates of an edge to `wanted`.
    #[inline]
    fn gates(self, wanted: &Held) -> impl Iterator<Item = Gate> {
        held::iter().take(GATES).map(move |outer| {
            // Among locks of one name, only the very same one keeps two threads apart.
            let node = if outer.class == wanted.class { outer.instance } else { self.node(&outer) };
            Gate { node, mode: outer.mode }
        })
    }

    /// Returns the edge between two locks, unless there is none or it has been checked already.
    #[inline(always)]
    fn unseen_edge(self, held: &Held, wanted: &Held) -> Option<Edge> {
        let (from, to) = match (self, self.node(held), self.node(wanted)) {
            (_, from, to) if from != to => (from, to),
            (Self::Certain, ..) => (held.instance, wanted.instance),
            (Self::ByLine, ..) => return None,
        };
        let modes = (self as u64) << 16 | (held.mode as u64) << 8 | wanted.mode as u64;
        let with_gate = |sum, gate: Gate| mix(sum, gate.node ^ (gate.mode as u64) << 56);
        let fingerprint = self.gates(wanted).fold(mix(mix(from, to), modes), with_gate);
        if SEEN.contains(fingerprint) {
            return None;
        }
        let mut gates = self.gates(wanted).fuse();
        let gates = std::array::from_fn(|_| gates.next());
        Some(Edge { from, to, held: *held, wanted: *wanted, gates, fingerprint })
    }

    /// Whether a thread on the edge `one` can be kept waiting by a thread on `next`.
    fn waits_for(self, one: &Edge, next: &Edge) -> bool {
        // A read waits for a read only with a writer in between.
        let blocks = conflict(one.wanted.mode, next.held.mode)
            || (next.held.mode == Mode::Read && WRITTEN.contains(mix(next.from, 0)));
        blocks && (matches!(self, Self::Certain) || one.wanted.instance != next.held.instance)
    }

    fn cycle(self, mut graph: MutexGuard<'_, Graph>, closing: &Edge) -> Option<Finding> {
        let mut cycle = [None; LONGEST_CYCLE];
        let found = graph.find_cycle(closing, |one, next| self.waits_for(one, next), &mut cycle);
        // Allocating may take a lock that is checked.
        drop(graph);
        found.then(|| Finding::Inversion {
            closing: (closing.held, closing.wanted),
            earlier: cycle.iter().flatten().rev().map(|edge| (edge.held, edge.wanted)).collect(),
        })
    }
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
    for view in [View::Certain, View::ByLine] {
        if let Some(edge) = view.unseen_edge(held, wanted) {
            add(view, &edge);
        }
    }
}

#[cold]
#[track_caller]
fn add(view: View, edge: &Edge) {
    let mut graph = view.graph();
    if let Some(old) = graph.insert(*edge) {
        SEEN.remove(old.fingerprint);
    }
    if let Some(finding) = view.cycle(graph, edge) {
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
        conflict(one.mode, other.mode) || WRITTEN.contains(mix(one.instance, 0))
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
        nodes[1..].copy_from_slice(&[View::Certain, View::ByLine].map(|by| Some((by, lock.class))));
    }
    for (view, node) in nodes.into_iter().flatten() {
        let mut cursor = None;
        loop {
            let graph = view.graph();
            let Some((_, edge)) = graph.next_from(node, &mut cursor) else { break };
            if edge.held.mode == Mode::Read
                && let Some(finding) = view.cycle(graph, &edge)
            {
                finding.report(&edge.wanted.into());
            }
        }
    }
}
