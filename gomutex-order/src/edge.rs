//! What counts as one lock, and when one thread can keep another waiting.

/// How many of a thread's outermost locks are remembered with an edge.
const GATES: usize = 4;

/// The way in which a lock is held or asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// A read.
    Shared,
    /// A read that excludes writers and other upgradable reads.
    Upgradable,
    /// A mutex, or a write.
    Exclusive,
}

impl Access {
    /// Whether one lock cannot be held in both ways at once.
    #[inline]
    pub fn conflicts_with(self, other: Self) -> bool {
        use Access::{Shared, Upgradable};
        !matches!((self, other), (Shared, Shared | Upgradable) | (Upgradable, Shared))
    }
}

/// A lock, and the way in which it is held or asked for.
pub trait Acquisition: Copy {
    /// A number that no other lock has or will have.
    fn instance(&self) -> u64;
    /// A number for all the locks that seem to serve the same purpose. It is the instance if there are no others.
    fn class(&self) -> u64;
    /// The class under which it counts as an outer lock. That can only make a cycle safe, so it may be a wider guess.
    fn class_as_gate(&self) -> u64 {
        self.class()
    }
    /// Whether the program itself has given the class a name.
    fn is_named(&self) -> bool;
    /// How it is held or asked for.
    fn access(&self) -> Access;
}

/// An outer lock that the thread held when it took an edge. Two edges that hold one gate in conflicting
/// ways never run at once.
#[derive(Clone, Copy, Debug)]
struct Gate {
    node: u64,
    access: Access,
}

/// Somebody held one lock, and waited for another.
#[derive(Clone, Copy, Debug)]
pub struct Edge<A> {
    /// The node of the lock that was held.
    pub from: u64,
    /// The node of the lock that was waited for.
    pub to: u64,
    /// The lock that was held.
    pub held: A,
    /// The lock that was waited for.
    pub wanted: A,
    gates: [Option<Gate>; GATES],
    /// Tells edges apart by their ends, accesses and gates.
    pub fingerprint: u64,
}

impl<A> Edge<A> {
    pub(crate) fn excludes(&self, other: &Self) -> bool {
        let shuts = |gate: &Gate| {
            let mut others = other.gates.iter().flatten();
            others.any(|other| other.node == gate.node && other.access.conflicts_with(gate.access))
        };
        self.gates.iter().flatten().any(shuts)
    }
}

/// Combines two numbers into a hash.
#[inline]
pub fn mix(first: u64, second: u64) -> u64 {
    let product =
        u128::from(first ^ 0x243f_6a88_85a3_08d3) * u128::from(second ^ 0x1319_8a2e_0370_7344);
    (product >> 64) as u64 ^ product as u64
}

/// What a graph's nodes stand for.
///
/// Locks with one name certainly serve one purpose. Those of a class without a name may not, because a
/// helper can make unrelated locks. So there are two graphs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum View {
    /// A node is a name, or one unnamed lock.
    Certain,
    /// A node is a class. A cycle counts only if, at every node, the lock that is waited for and the lock
    /// that is held are different instances. That happens when two values of one struct take their fields
    /// in opposite orders.
    ByClass,
}

impl View {
    /// Both views.
    pub const ALL: [Self; 2] = [Self::Certain, Self::ByClass];

    #[inline]
    fn node(self, lock: &impl Acquisition) -> u64 {
        if self == Self::Certain && !lock.is_named() { lock.instance() } else { lock.class() }
    }

    /// Returns the edge between two locks, unless this view has none or its fingerprint `is_known`.
    /// `outer` lists all the locks that the thread holds, oldest first.
    #[inline(always)]
    pub fn edge<A: Acquisition, I: Iterator<Item = A>>(
        self,
        [held, wanted]: [&A; 2],
        outer: impl Fn() -> I,
        is_known: impl FnOnce(u64) -> bool,
    ) -> Option<Edge<A>> {
        let (from, to) = match (self, self.node(held), self.node(wanted)) {
            (_, from, to) if from != to => (from, to),
            (Self::Certain, ..) => (held.instance(), wanted.instance()),
            (Self::ByClass, ..) => return None,
        };
        let gate = |outer: A| {
            // Among locks of one class, only the very same one keeps two threads apart.
            let is_single =
                outer.class() == wanted.class() || (self == Self::Certain && !outer.is_named());
            let node = if is_single { outer.instance() } else { outer.class_as_gate() };
            Gate { node, access: outer.access() }
        };
        let gates = || outer().take(GATES).map(gate);
        let accesses = (self as u64) << 16 | (held.access() as u64) << 8 | wanted.access() as u64;
        let with_gate = |sum, gate: Gate| mix(sum, gate.node ^ (gate.access as u64) << 56);
        let fingerprint = gates().fold(mix(mix(from, to), accesses), with_gate);
        if is_known(fingerprint) {
            return None;
        }
        let mut gates = gates().fuse();
        let gates = core::array::from_fn(|_| gates.next());
        Some(Edge { from, to, held: *held, wanted: *wanted, gates, fingerprint })
    }

    /// Whether a thread on the edge `one` can be kept waiting by a thread on `next`.
    ///
    /// A read waits for a read only with a writer in between. `has_writer` tells whether that can happen at
    /// the lock which an edge holds.
    pub fn waits_for<A: Acquisition>(
        self,
        one: &Edge<A>,
        next: &Edge<A>,
        has_writer: impl FnOnce(&Edge<A>) -> bool,
    ) -> bool {
        let blocks = one.wanted.access().conflicts_with(next.held.access())
            || (next.held.access() == Access::Shared && has_writer(next));
        blocks && (self == Self::Certain || one.wanted.instance() != next.held.instance())
    }
}
