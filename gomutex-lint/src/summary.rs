//! What a function does with locks, as its callers and the lint `lock_order` see it.

use std::fmt;
use std::sync::Arc;

use super::ids::{FileSpan, FunctionId, StaticId, TypeId};
use super::types::{Lock, Mode};

/// An access path of more bytes than this is not tracked, or recursion would extend it for ever.
const LONGEST_PATH: usize = 200;
/// The step from a lock to the data that it guards.
pub(super) const DATA: &str = "*";

/// Identifies one object by a root and the fields that lead from it, as in `self.cache.entries`.
/// Rust calls such an expression a place.
#[derive(Clone, Debug)]
pub(super) struct AccessPath {
    pub(super) root: Root,
    name: Arc<str>,
    /// Each step starts with a dot.
    path: Arc<str>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Root {
    /// A parameter, by its position. `self` counts as the first.
    Parameter(usize),
    /// A local variable, by a number that is unique within its function.
    Local(usize),
    /// A new lock that has not been bound to a variable yet.
    Unnamed(usize),
    Global(Origin),
}

impl PartialEq for AccessPath {
    fn eq(&self, other: &Self) -> bool {
        self.root == other.root && self.path == other.path
    }
}

impl AccessPath {
    pub(super) fn new(root: Root, name: &str) -> Self {
        Self { root, name: name.into(), path: "".into() }
    }

    fn extended(&self, steps: fmt::Arguments<'_>) -> Option<Self> {
        let path = format!("{}{steps}", self.path);
        (path.len() <= LONGEST_PATH).then(|| Self { path: path.into(), ..self.clone() })
    }

    pub(super) fn field(&self, name: &str) -> Option<Self> {
        self.extended(format_args!(".{name}"))
    }

    /// Translates a path in a callee to its caller, which passed `argument` for the path's root.
    pub(super) fn within(&self, argument: &Self) -> Option<Self> {
        argument.extended(format_args!("{}", self.path))
    }

    pub(super) fn contains(&self, other: &Self) -> bool {
        let rest = other.path.strip_prefix(&*self.path);
        self.root == other.root && rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
    }

    /// Whether the two are fields of one value.
    pub(super) fn is_beside(&self, other: &Self) -> bool {
        let parent = |place: &Self| place.path.rfind('.').map(|dot| place.path[..dot].to_owned());
        self.root == other.root && parent(self) == parent(other)
    }
}

impl fmt::Display for AccessPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.name, self.path.replace(&format!(".{DATA}"), ""))
    }
}

/// Where a lock is declared.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) enum Origin {
    Field(TypeId),
    Static(StaticId),
    Function(FunctionId),
    /// The lock that a package's functions share by giving `#[contended]` the same name.
    Named(usize, Arc<str>),
}

/// All locks of one field, static or function.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct Class {
    pub(super) origin: Origin,
    pub(super) name: Arc<str>,
}

/// A lock that is acquired or held. `place` says which object it is and `class` where it is
/// declared, and either may be unknown.
#[derive(Clone)]
pub(super) struct Target {
    pub(super) place: Option<AccessPath>,
    pub(super) class: Option<Class>,
    pub(super) lock: Lock,
    pub(super) mode: Mode,
}

impl Target {
    pub(super) fn is_same(&self, other: &Self) -> bool {
        (&self.place, &self.class, self.mode) == (&other.place, &other.class, other.mode)
    }

    pub(super) fn name(&self) -> String {
        let class = || self.class.as_ref().map_or("a lock".into(), |class| class.name.to_string());
        self.place.as_ref().map_or_else(class, ToString::to_string)
    }
}

/// The calls that lead to an acquisition, outermost first, and then the acquisition itself.
#[derive(Clone)]
pub(super) struct Chain(pub(super) Arc<[FileSpan]>);

impl Chain {
    /// A chain has at most this many spans. A longer one keeps its first call and its end.
    const LONGEST: usize = 12;

    pub(super) fn after(&self, call: FileSpan) -> Self {
        let rest = &self.0[usize::from(self.0.len() >= Self::LONGEST)..];
        Self([call].iter().chain(rest).copied().collect())
    }
}

/// A wait for a lock that calling a function may lead to.
#[derive(Clone)]
pub(super) struct Acquisition {
    pub(super) target: Target,
    pub(super) chain: Chain,
    /// A bit for each parameter whose value may decide whether the acquisition happens.
    pub(super) deciding_params: u64,
}

/// What one function does with locks.
#[derive(Clone, Default)]
pub(super) struct Summary {
    pub(super) acquisitions: Vec<Acquisition>,
    /// The lock whose guard the function returns.
    pub(super) guard: Option<Target>,
    /// The object that the function's result is or points to, as with an accessor.
    pub(super) result: (Option<AccessPath>, Option<Class>),
    /// The closure parameters that the function calls, each with the locks that it holds meanwhile.
    pub(super) runs: Vec<(usize, Vec<Target>)>,
}

/// An edge in the graph of lock orders: `wanted` is acquired while `held` is held. Both have
/// classes.
pub(super) struct Edge {
    pub(super) held: Target,
    pub(super) held_at: FileSpan,
    pub(super) wanted: Target,
    pub(super) chain: Chain,
    /// All the locks that are held at that moment.
    pub(super) outer_locks: Vec<(Class, Mode)>,
    pub(super) function: FunctionId,
}

/// A call of a function that is not public.
pub(super) struct Call {
    pub(super) caller: FunctionId,
    pub(super) callee: FunctionId,
    pub(super) outer_locks: Vec<(Class, Mode)>,
}

/// What `lock_order` needs from every function.
#[derive(Default)]
pub(super) struct Orders {
    pub(super) edges: Vec<Edge>,
    pub(super) calls: Vec<Call>,
    /// The classes that are locked for writing somewhere outside tests.
    pub(super) write_locked: std::collections::HashSet<Class>,
}

impl Orders {
    pub(super) fn extend(&mut self, other: Self) {
        self.edges.extend(other.edges);
        self.calls.extend(other.calls);
        self.write_locked.extend(other.write_locked);
    }
}

/// Keeps a path only if callers can name it too, which they cannot if it starts at a local
/// variable.
pub(super) fn for_callers(place: Option<AccessPath>) -> Option<AccessPath> {
    place.filter(|place| matches!(place.root, Root::Parameter(_) | Root::Global(_)))
}
