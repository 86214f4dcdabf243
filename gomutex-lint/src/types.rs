//! As much of Rust's types as the lints need.

use std::rc::Rc;

use super::ids::TypeId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Family {
    Gomutex,
    Std,
    ParkingLot,
    /// tokio's locks and their like.
    Async,
    Dashmap,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Kind {
    /// A mutex or a reader-writer lock whose methods return guards.
    Guarded,
    /// A lock whose methods return the guard inside a `Result`.
    Poisoning,
    Reentrant,
    Sharded,
    Bare,
    /// A bare lock that was made with `for_handover`.
    Handover,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Lock {
    pub(super) family: Family,
    pub(super) kind: Kind,
}

impl Lock {
    pub(super) fn is_bare(self) -> bool {
        matches!(self.kind, Kind::Bare | Kind::Handover)
    }

    /// Whether a thread that holds `held` can deadlock when it waits for `wanted`.
    pub(super) fn blocks_itself(self, held: Mode, wanted: Mode) -> bool {
        match (held, wanted) {
            _ if matches!(self.kind, Kind::Reentrant | Kind::Handover) => false,
            (Mode::Exclusive, _) | (_, Mode::Exclusive) => true,
            (Mode::Upgradable, Mode::Upgradable) => true,
            (Mode::Upgradable, _) | (_, Mode::Recursive) => false,
            _ => self.prefers_writers(),
        }
    }

    /// Whether a waiting writer turns new readers away.
    pub(super) fn prefers_writers(self) -> bool {
        self.family != Family::Dashmap
    }
}

#[derive(Clone, Debug, Default)]
pub(super) enum Ty {
    #[default]
    Unknown,
    /// A generic parameter whose type is not known.
    Parameter,
    /// A number or a string.
    Plain,
    /// A lock, with the type of the data that it guards.
    Lock(Lock, Rc<Ty>),
    Guard(Lock, Rc<Ty>),
    /// A type that the linted packages declare, with its type arguments.
    Declared(TypeId, Rc<[Ty]>),
    Reference(Rc<Ty>),
    /// `Arc` or `Rc`.
    Counted(Rc<Ty>),
    /// A raw pointer.
    Pointer(Rc<Ty>),
    /// Something that owns the target and dereferences to it: `Box`, `LazyLock` and the like.
    Boxed(Rc<Ty>),
    /// `ManuallyDrop`, out of which a bitwise copy is a move.
    Undropped(Rc<Ty>),
    /// `Option`, `Result`, `OnceLock` and the like.
    Optional(Rc<Ty>),
    /// A sequence, a set or an iterator.
    Collection(Rc<Ty>),
    /// A map, with the type of its values.
    Map(Rc<Ty>),
    Tuple(Rc<[Ty]>),
}

impl Ty {
    pub(super) fn borrowed(self) -> Self {
        Self::Reference(self.into())
    }

    pub(super) fn optional(self) -> Self {
        Self::Optional(self.into())
    }

    pub(super) fn is_unknown(&self) -> bool {
        matches!(self.peeled(), Self::Unknown | Self::Parameter)
    }

    /// The target of one dereference, other than a guard's.
    pub(super) fn target(&self) -> Option<&Self> {
        match self {
            Self::Reference(target)
            | Self::Counted(target)
            | Self::Pointer(target)
            | Self::Boxed(target)
            | Self::Undropped(target) => Some(target),
            _ => None,
        }
    }

    /// The type behind all references and pointers.
    pub(super) fn peeled(&self) -> &Self {
        self.target().map_or(self, Self::peeled)
    }

    pub(super) fn without_references(&self) -> &Self {
        if let Self::Reference(target) = self { target.without_references() } else { self }
    }
}

/// How a lock is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) enum Mode {
    Exclusive,
    Upgradable,
    Read,
    /// A read that does not wait behind a writer which is itself waiting.
    Recursive,
}

/// What a method of a lock does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Action {
    Lock(Mode),
    TryLock(Mode),
    Unlock(Mode),
}

impl Action {
    pub(super) fn of(method: &str) -> Option<Self> {
        const VERBS: [&str; 4] = ["lock", "unlock", "read", "write"];
        const OTHERS: &str =
            "try force upgradable arc for until fair many all owned blocking recursive";
        let has = |word| method.split('_').any(|part| part == word);
        let is_known = |word| VERBS.contains(&word) || OTHERS.split(' ').any(|known| known == word);
        if !VERBS.into_iter().any(has) || !method.split('_').all(is_known) {
            return None;
        }
        let mode = match (has("upgradable"), has("recursive"), has("read")) {
            (true, ..) => Mode::Upgradable,
            (_, true, _) => Mode::Recursive,
            (.., true) => Mode::Read,
            _ => Mode::Exclusive,
        };
        Some(match (has("unlock"), has("try")) {
            (true, _) => Self::Unlock(mode),
            (_, true) => Self::TryLock(mode),
            _ => Self::Lock(mode),
        })
    }
}
