//! Lock order: an edge from each class that is held to the class that is waited for, and a search
//! for a cycle whenever an edge is new.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, PoisonError};

use super::held::{Edge, Held};
use super::lock_state::Checked;
use super::report::{self, Finding};

/// Edges between classes. Past the limit new ones are checked against the old, and not kept.
const MAX_EDGES: usize = 8192;
/// Pairs of locks of one class. A new pair may push out an old one.
const PAIRS: usize = 4096;
const SEEN: usize = 1 << 15;

/// Fingerprints of edges that need no second look. This is all that a steady program touches.
static SEEN_EDGES: [AtomicU64; SEEN] = [const { AtomicU64::new(0) }; SEEN];
static GRAPH: Mutex<Graph> = Mutex::new(Graph {
    edges: [None; MAX_EDGES],
    len: 0,
    pairs: [None; PAIRS],
    queue: [0; MAX_EDGES],
    reached_from: [0; MAX_EDGES],
});

struct Graph {
    /// Sorted by the two classes, and free of cycles.
    edges: [Option<Edge>; MAX_EDGES],
    len: usize,
    pairs: [Option<Edge>; PAIRS],
    /// The search's scratch space: edges to visit, and for each edge one more than its predecessor.
    queue: [u16; MAX_EDGES],
    reached_from: [u16; MAX_EDGES],
}

fn mix(first: u64, second: u64) -> u64 {
    let product =
        u128::from(first ^ 0x243f_6a88_85a3_08d3) * u128::from(second ^ 0x1319_8a2e_0370_7344);
    (product >> 64) as u64 ^ product as u64
}

#[inline]
pub(super) fn note(held: &Held, wanted: &Held, event: &Checked<'_>) {
    let is_one_class = held.class == wanted.class;
    let fingerprint = if is_one_class {
        mix(held.instance, wanted.instance)
    } else {
        mix(held.class, wanted.class)
    };
    let seen = &SEEN_EDGES[fingerprint as usize % SEEN];
    if seen.load(Relaxed) != fingerprint {
        // If this panics the edge stays unseen, so that it fails every test that takes it.
        add((*held, *wanted), event);
        seen.store(fingerprint, Relaxed);
    }
}

#[cold]
fn add(edge: Edge, event: &Checked<'_>) {
    let mut cycle = [None; report::LONGEST_CYCLE];
    let mut graph = GRAPH.lock().unwrap_or_else(PoisonError::into_inner);
    if edge.0.class == edge.1.class {
        cycle[0] = graph.add_pair(edge);
    } else {
        graph.add_edge(edge, &mut cycle);
    }
    drop(graph);
    if cycle[0].is_some() {
        let earlier = cycle.into_iter().flatten().rev().collect();
        Finding::Inversion { closing: edge, earlier }.report(event);
    }
}

impl Graph {
    /// Returns the opposite pair, if that was seen.
    fn add_pair(&mut self, edge @ (held, wanted): Edge) -> Option<Edge> {
        let (low, high) = (held.instance.min(wanted.instance), held.instance.max(wanted.instance));
        let slot = &mut self.pairs[mix(low, high) as usize % PAIRS];
        let opposite = slot.filter(|(first, second)| {
            (first.instance, second.instance) == (wanted.instance, held.instance)
        });
        *slot = opposite.or(Some(edge));
        opposite
    }

    /// The place of the first edge that is not before `(from, to)`.
    fn position(&self, from: u64, to: u64) -> usize {
        self.edges[..self.len]
            .partition_point(|edge| edge.is_some_and(|(a, b)| (a.class, b.class) < (from, to)))
    }

    /// Keeps the edge, unless it closes a cycle. Then `cycle` gets the other edges, last first.
    fn add_edge(&mut self, edge @ (held, wanted): Edge, cycle: &mut [Option<Edge>]) {
        let position = self.position(held.class, wanted.class);
        let next = self.edges.get(position).copied().flatten();
        if next.is_some_and(|(a, b)| (a.class, b.class) == (held.class, wanted.class)) {
            return;
        }
        if let Some(last) = self.search(wanted.class, held.class) {
            let before = |&index: &usize| {
                Some(usize::from(self.reached_from[index]) - 1).filter(|from| *from != index)
            };
            cycle
                .iter_mut()
                .zip(std::iter::successors(Some(last), before))
                .for_each(|(slot, index)| *slot = self.edges[index]);
        } else if self.len < MAX_EDGES {
            self.edges.copy_within(position..self.len, position + 1);
            self.edges[position] = Some(edge);
            self.len += 1;
        }
    }

    /// Breadth first, for the shortest path. Returns its last edge.
    fn search(&mut self, start: u64, goal: u64) -> Option<usize> {
        self.reached_from[..self.len].fill(0);
        let (mut visited, mut queued) = (0, 0);
        let (mut class, mut from) = (start, None);
        loop {
            for index in self.position(class, 0)..self.len {
                let (a, b) = self.edges[index]?;
                // A class's edges are all queued at once, so one that is marked ends the visit.
                if a.class != class || self.reached_from[index] != 0 {
                    break;
                }
                self.reached_from[index] = from.unwrap_or(index) as u16 + 1;
                if b.class == goal {
                    return Some(index);
                }
                self.queue[queued] = index as u16;
                queued += 1;
            }
            let next = usize::from(*self.queue[..queued].get(visited)?);
            (class, from, visited) = (self.edges[next]?.1.class, Some(next), visited + 1);
        }
    }
}
