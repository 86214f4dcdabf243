//! As much of Rust's types as the lints need.

use std::rc::Rc;

use super::index::StructId;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// A mutex or a reader-writer lock whose methods return guards.
    Guarded,
    /// The same, with the guard in a `Result`.
    Poisoning,
    Reentrant,
    Sharded,
    Bare,
    /// A bare lock that was made with `for_handover`.
    Handover,
}

impl Kind {
    pub(super) fn is_bare(self) -> bool {
        matches!(self, Self::Bare | Self::Handover)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) enum Ty {
    #[default]
    Unknown,
    Lock(Kind),
    Guard,
    Struct(StructId),
    /// Something whose copies share the target: a reference, a raw pointer, `Arc` or `Rc`.
    Shared(Rc<Ty>),
    /// Something that owns the target and dereferences to it: `Box`, `LazyLock` and the like.
    Boxed(Rc<Ty>),
    /// `ManuallyDrop`, out of which a bitwise copy is a move.
    Undropped(Rc<Ty>),
    /// Something that owns the target and has to be opened: `Option`, `Result`, `Vec` or an array.
    Container(Rc<Ty>),
    Tuple(Rc<[Ty]>),
}

impl Ty {
    pub(super) fn shared(self) -> Self {
        Self::Shared(self.into())
    }

    pub(super) fn contained(self) -> Self {
        Self::Container(self.into())
    }

    /// The target of one dereference.
    pub(super) fn target(&self) -> Option<&Self> {
        match self {
            Self::Shared(target) | Self::Boxed(target) | Self::Undropped(target) => Some(target),
            _ => None,
        }
    }

    /// What a method call or a field access reaches.
    pub(super) fn peeled(&self) -> &Self {
        self.target().map_or(self, Self::peeled)
    }

    /// How a type of the standard library holds its parameter.
    pub(super) fn wrapper(name: &str) -> Option<fn(Rc<Self>) -> Self> {
        Some(match name {
            "Arc" | "Rc" | "NonNull" => Self::Shared,
            "Box" | "Pin" | "LazyLock" | "Lazy" | "CachePadded" => Self::Boxed,
            "ManuallyDrop" => Self::Undropped,
            "Option" | "Result" | "LockResult" | "Vec" | "VecDeque" | "OnceLock" => Self::Container,
            _ => return None,
        })
    }

    /// The type at `path` in gomutex.
    pub(super) fn in_gomutex(path: &[String]) -> Self {
        match &path.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            ["bare", "Mutex" | "RwLock"] => Self::Lock(Kind::Bare),
            ["poison", "Mutex" | "RwLock"] => Self::Lock(Kind::Poisoning),
            ["Mutex" | "FairMutex" | "MutexWith" | "RwLock" | "RwLockWith"] => {
                Self::Lock(Kind::Guarded)
            }
            ["ReentrantMutex"] => Self::Lock(Kind::Reentrant),
            ["Sharded"] => Self::Lock(Kind::Sharded),
            [.., name] if name.ends_with("Guard") || *name == "ShardGuards" => Self::Guard,
            _ => Self::Unknown,
        }
    }
}

/// How a lock is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mode {
    Exclusive,
    Upgradable,
    Read,
}

impl Mode {
    /// Whether a thread that holds `self` is sure to deadlock when it waits for `other`.
    pub(super) fn excludes(self, other: Self) -> bool {
        self == Self::Exclusive
            || other == Self::Exclusive
            || (self, other) == (Self::Upgradable, Self::Upgradable)
    }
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
        let words: Vec<_> = method.split('_').collect();
        let known = [
            "try",
            "force",
            "lock",
            "unlock",
            "read",
            "write",
            "upgradable",
            "arc",
            "for",
            "until",
            "fair",
            "many",
            "all",
        ];
        let has = |word| words.contains(&word);
        if !words.iter().all(|word| known.contains(word))
            || !["lock", "unlock", "read", "write"].into_iter().any(has)
        {
            return None;
        }
        let mode = match (has("upgradable"), has("read")) {
            (true, _) => Mode::Upgradable,
            (_, true) => Mode::Read,
            _ => Mode::Exclusive,
        };
        Some(match (has("unlock"), has("try")) {
            (true, _) => Self::Unlock(mode),
            (_, true) => Self::TryLock(mode),
            _ => Self::Lock(mode),
        })
    }
}
