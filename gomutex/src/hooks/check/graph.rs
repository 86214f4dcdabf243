//! A bounded graph in which an edge says that a thread held one lock while it waited for another,
//! and the search for a cycle that could deadlock.

use super::held::Held;
use crate::hooks::Mode;

/// Once the graph has this many edges, a new edge pushes out the oldest.
const CAPACITY: usize = 8192;
/// How many of a thread's outermost locks are remembered with an edge.
pub(super) const GATES: usize = 4;

/// An outer lock that the thread held when it took an edge. Two edges that hold one gate in
/// conflicting modes never run at once.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Gate {
    pub(super) node: u64,
    pub(super) mode: Mode,
}

#[derive(Clone, Copy)]
pub(super) struct Edge {
    pub(super) from: u64,
    pub(super) to: u64,
    pub(super) held: Held,
    pub(super) wanted: Held,
    pub(super) gates: [Option<Gate>; GATES],
    /// Tells edges apart by their ends, modes and gates.
    pub(super) fingerprint: u64,
}

impl Edge {
    fn excludes(&self, other: &Self) -> bool {
        let shuts = |gate: &Gate| {
            let mut others = other.gates.iter().flatten();
            others.any(|other| other.node == gate.node && conflict(other.mode, gate.mode))
        };
        self.gates.iter().flatten().any(shuts)
    }
}

/// Whether one lock cannot be held in both modes at once.
pub(super) fn conflict(one: Mode, other: Mode) -> bool {
    !matches!(
        (one, other),
        (Mode::Read, Mode::Read | Mode::Upgradable) | (Mode::Upgradable, Mode::Read)
    )
}

/// The edges lie in a ring buffer. They are numbered from 1, and numbers are never reused.
pub(super) struct Graph {
    /// Each edge, with the number of the one before it in its bucket.
    ring: [Option<(Edge, usize)>; CAPACITY],
    /// The number of the latest edge in each bucket. An edge's bucket is chosen by the node that it
    /// leaves.
    buckets: [usize; CAPACITY],
    latest: usize,
    /// The search's scratch space. For each edge that it reached, this has the edge's index in
    /// `ring` and its predecessor's index in this array.
    reached: [(u16, u16); CAPACITY],
    is_reached: [bool; CAPACITY],
}

impl Graph {
    pub(super) const fn new() -> Self {
        Self {
            ring: [None; CAPACITY],
            buckets: [0; CAPACITY],
            latest: 0,
            reached: [(0, 0); CAPACITY],
            is_reached: [false; CAPACITY],
        }
    }

    /// Adds `edge`, unless it is here already, and returns the edge that it pushed out.
    pub(super) fn insert(&mut self, edge: Edge) -> Option<Edge> {
        // Only the node's latest edges are compared, because an edge that keeps coming back is
        // among them.
        let mut cursor = None;
        let siblings = std::iter::from_fn(|| self.next_from(edge.from, &mut cursor));
        if siblings.take(64).any(|(_, known)| known.fingerprint == edge.fingerprint) {
            return None;
        }
        self.latest += 1;
        let previous = std::mem::replace(&mut self.buckets[bucket(edge.from)], self.latest);
        self.ring[self.latest % CAPACITY].replace((edge, previous)).map(|(old, _)| old)
    }

    /// Steps through the edges that leave `node`. `cursor` starts as `None`.
    pub(super) fn next_from(&self, node: u64, cursor: &mut Option<usize>) -> Option<(usize, Edge)> {
        let number = cursor.get_or_insert(self.buckets[bucket(node)]);
        while *number > self.latest.saturating_sub(CAPACITY) {
            let index = *number % CAPACITY;
            let (edge, previous) = self.ring[index].as_ref()?;
            *number = *previous;
            if edge.from == node {
                return Some((index, *edge));
            }
        }
        None
    }

    /// Looks for the shortest cycle through `closing` in which each edge `waits_for` the next, and
    /// no two exclude each other. `cycle` gets the other edges, last first.
    pub(super) fn find_cycle(
        &mut self,
        closing: &Edge,
        waits_for: impl Fn(&Edge, &Edge) -> bool,
        cycle: &mut [Option<Edge>],
    ) -> bool {
        let (mut count, mut last, mut found) = (0, None, None);
        'search: loop {
            let before = self.path(last).next().copied().unwrap_or(*closing);
            let mut cursor = None;
            while let Some((index, edge)) = self.next_from(before.to, &mut cursor) {
                if self.is_reached[index]
                    || !waits_for(&before, &edge)
                    || self.path(last).chain([closing]).any(|earlier| earlier.excludes(&edge))
                {
                    continue;
                }
                self.is_reached[index] = true;
                self.reached[count] = (index as u16, last.unwrap_or(count) as u16);
                count += 1;
                if edge.to == closing.from && waits_for(&edge, closing) {
                    found = Some(count - 1);
                    break 'search;
                }
            }
            last = Some(last.map_or(0, |last| last + 1));
            if last == Some(count) {
                break;
            }
        }
        cycle.iter_mut().zip(self.path(found)).for_each(|(slot, edge)| *slot = Some(*edge));
        for (index, _) in &self.reached[..count] {
            self.is_reached[usize::from(*index)] = false;
        }
        found.is_some()
    }

    /// The edges by which the search came to the one at `last` in `reached`, last first.
    fn path(&self, last: Option<usize>) -> impl Iterator<Item = &Edge> {
        let before = |&at: &usize| Some(usize::from(self.reached[at].1)).filter(|from| *from != at);
        std::iter::successors(last, before)
            .filter_map(|at| self.ring[usize::from(self.reached[at].0)].as_ref())
            .map(|(edge, _)| edge)
    }
}

fn bucket(node: u64) -> usize {
    node as usize % CAPACITY
}
