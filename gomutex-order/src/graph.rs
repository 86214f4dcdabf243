//! A bounded graph of edges, and the search for a cycle that could deadlock.

use crate::edge::Edge;

/// Once a graph has this many edges, a new edge pushes out the oldest.
pub const CAPACITY: usize = 8192;

/// The edges lie in a ring buffer. They are numbered from 1, and numbers are never reused.
#[derive(Debug)]
pub struct Graph<A> {
    /// Each edge, with the number of the one before it in its bucket.
    ring: [Option<(Edge<A>, usize)>; CAPACITY],
    /// The number of the latest edge in each bucket. An edge's bucket is chosen by the node that it
    /// leaves.
    buckets: [usize; CAPACITY],
    latest: usize,
    /// The search's scratch space. For each edge that it reached, this has the edge's index in
    /// `ring` and its predecessor's index in this array.
    reached: [(u16, u16); CAPACITY],
    is_reached: [bool; CAPACITY],
}

impl<A: Copy> Graph<A> {
    /// A graph without edges.
    pub const EMPTY: Self = Self {
        ring: [None; CAPACITY],
        buckets: [0; CAPACITY],
        latest: 0,
        reached: [(0, 0); CAPACITY],
        is_reached: [false; CAPACITY],
    };

    /// Adds `edge`, unless it is here already, and returns the edge that it pushed out.
    pub fn insert(&mut self, edge: Edge<A>) -> Option<Edge<A>> {
        // Only the node's latest edges are compared, because an edge that keeps coming back is
        // among them.
        let mut cursor = None;
        let siblings = core::iter::from_fn(|| self.next_from(edge.from, &mut cursor));
        if siblings.take(64).any(|(_, known)| known.fingerprint == edge.fingerprint) {
            return None;
        }
        self.latest += 1;
        let previous = core::mem::replace(&mut self.buckets[bucket(edge.from)], self.latest);
        self.ring[self.latest % CAPACITY].replace((edge, previous)).map(|(old, _)| old)
    }

    /// Steps through the edges that leave `node`. `cursor` starts as `None`.
    pub fn next_from(&self, node: u64, cursor: &mut Option<usize>) -> Option<(usize, Edge<A>)> {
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
    pub fn find_cycle(
        &mut self,
        closing: &Edge<A>,
        waits_for: impl Fn(&Edge<A>, &Edge<A>) -> bool,
        cycle: &mut [Option<Edge<A>>],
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
    fn path(&self, last: Option<usize>) -> impl Iterator<Item = &Edge<A>> {
        let before = |&at: &usize| Some(usize::from(self.reached[at].1)).filter(|from| *from != at);
        core::iter::successors(last, before)
            .filter_map(|at| self.ring[usize::from(self.reached[at].0)].as_ref())
            .map(|(edge, _)| edge)
    }
}

fn bucket(node: u64) -> usize {
    node as usize % CAPACITY
}
