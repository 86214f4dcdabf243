//! What a function does with locks, as its callers and the lint `lock_order` see it.

use std::fmt;
use std::sync::Arc;

use super::ids::{FunctionId, Spot, StaticId, TypeId};
use super::types::{Lock, Mode};

/// A path of more bytes than this is not followed. Recursion would make it ever longer.
const LONGEST_PATH: usize = 200;
/// The step from a lock to the data that it guards.
pub(super) const DATA: &str = "*";

/// One object: a root, and a path of fields from it.
#[derive(Clone, Debug)]
pub(super) struct Place {
    pub(super) root: Root,
    name: Arc<str>,
    /// Each step starts with a dot.
    path: Arc<str>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Root {
    /// By position, `self` included.
    Parameter(usize),
    /// Numbered within its function.
    Local(usize),
    /// A new lock on its way to a variable.
    Unnamed(usize),
    Global(Origin),
}

impl PartialEq for Place {
    fn eq(&self, other: &Self) -> bool {
        self.root == other.root && self.path == other.path
    }
}

impl Place {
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

    /// Where a callee's place is, if its root is `argument`.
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

impl fmt::Display for Place {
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
    /// The functions of a package that give `#[contended]` one name.
    Named(usize, Arc<str>),
}

/// All locks of one field, static or function.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct Class {
    pub(super) origin: Origin,
    pub(super) name: Arc<str>,
}

/// A lock that is taken or held, as far as it is known which.
#[derive(Clone)]
pub(super) struct Target {
    pub(super) place: Option<Place>,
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
pub(super) struct Chain(pub(super) Arc<[Spot]>);

impl Chain {
    /// Of a longer chain, the calls after the first are left out.
    const LONGEST: usize = 12;

    pub(super) fn after(&self, call: Spot) -> Self {
        let rest = &self.0[usize::from(self.0.len() >= Self::LONGEST)..];
        Self([call].iter().chain(rest).copied().collect())
    }
}

/// A wait for a lock that calling a function may lead to.
#[derive(Clone)]
pub(super) struct Acquisition {
    pub(super) target: Target,
    pub(super) chain: Chain,
    /// A bit for each parameter that may decide whether it happens.
    pub(super) deciders: u64,
}

#[derive(Clone, Default)]
pub(super) struct Summary {
    pub(super) acquisitions: Vec<Acquisition>,
    /// The lock whose guard it returns.
    pub(super) guard: Option<Target>,
    /// The object that its result is or points to, as an accessor's does.
    pub(super) result: (Option<Place>, Option<Class>),
    /// The parameters that it calls, each with the locks that it holds meanwhile.
    pub(super) runs: Vec<(usize, Vec<Target>)>,
}

/// One lock is waited for while another is held. Both have classes.
pub(super) struct Edge {
    pub(super) held: Target,
    pub(super) held_at: Spot,
    pub(super) wanted: Target,
    pub(super) chain: Chain,
    /// All that is held at that moment.
    pub(super) gates: Vec<(Class, Mode)>,
    pub(super) function: FunctionId,
}

/// A call of a function that is not public.
pub(super) struct Call {
    pub(super) caller: FunctionId,
    pub(super) callee: FunctionId,
    pub(super) gates: Vec<(Class, Mode)>,
}

/// What `lock_order` needs from every function.
#[derive(Default)]
pub(super) struct Orders {
    pub(super) edges: Vec<Edge>,
    pub(super) calls: Vec<Call>,
    pub(super) written: std::collections::HashSet<Class>,
}

impl Orders {
    pub(super) fn extend(&mut self, other: Self) {
        self.edges.extend(other.edges);
        self.calls.extend(other.calls);
        self.written.extend(other.written);
    }
}

/// The place, if it means anything outside the function.
pub(super) fn for_callers(place: Option<Place>) -> Option<Place> {
    place.filter(|place| matches!(place.root, Root::Parameter(_) | Root::Global(_)))
}
