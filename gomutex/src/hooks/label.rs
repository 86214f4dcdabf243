//! A lock's name, and the choice of whether it takes up room.
#![allow(unsafe_code)]

use std::fmt;
use std::panic::Location;

/// What people know a lock by. Many locks may share one, such as a field's in every instance.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LockId {
    origin: Origin,
    shard: Option<u16>,
    handover: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Origin {
    Named(&'static str),
    Created(Option<&'static Location<'static>>),
}

impl LockId {
    /// For a raw lock made from lock_api's `INIT`, which knows neither a name nor a line.
    pub(crate) const RAW: Self = Self::new(Origin::Created(None));

    const fn new(origin: Origin) -> Self {
        Self { origin, shard: None, handover: false }
    }

    pub(crate) const fn named(name: &'static str) -> Self {
        Self::new(Origin::Named(name))
    }

    #[track_caller]
    pub(crate) const fn here() -> Self {
        Self::new(Origin::Created(Some(Location::caller())))
    }

    pub(crate) const fn with_shard(self, shard: u16) -> Self {
        Self { shard: Some(shard), ..self }
    }

    pub(crate) const fn with_handover(self) -> Self {
        Self { handover: true, ..self }
    }

    /// The name that the lock was given.
    #[inline]
    pub fn name(&self) -> Option<&'static str> {
        match self.origin {
            Origin::Named(name) => Some(name),
            Origin::Created(_) => None,
        }
    }

    /// The line that created a lock without a name.
    #[inline]
    pub fn created_at(&self) -> Option<&'static Location<'static>> {
        match self.origin {
            Origin::Named(_) => None,
            Origin::Created(site) => site,
        }
    }

    /// The lock's place in a [`Sharded`](crate::Sharded).
    #[inline]
    pub fn shard(&self) -> Option<usize> {
        self.shard.map(usize::from)
    }

    /// Whether one thread is meant to unlock what another locked.
    #[inline]
    pub fn allows_handover(&self) -> bool {
        self.handover
    }
}

/// The name or the creating line, with control characters escaped, and then any shard.
impl fmt::Display for LockId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.origin {
            Origin::Named(name) => write!(f, "{}", name.escape_debug())?,
            Origin::Created(Some(site)) => write!(f, "{}:{}", site.file(), site.line())?,
            Origin::Created(None) => f.write_str("raw lock")?,
        }
        self.shard.map_or(Ok(()), |shard| write!(f, " #{shard}"))
    }
}

/// [`Labelled`] or [`Unlabelled`]. The trait is sealed.
pub trait Label: sealed::Storage {}

/// The lock keeps its [`LockId`] and calls its hooks.
#[derive(Clone, Copy, Debug)]
#[repr(transparent)]
pub struct Labelled(LockId);

/// The lock keeps nothing and calls no hook.
#[derive(Clone, Copy, Debug)]
pub struct Unlabelled(());

impl Label for Labelled {}
impl Label for Unlabelled {}

pub(super) mod sealed {
    use super::{Label, Labelled, LockId, Unlabelled};

    pub trait Storage: Copy + Send + Sync + Unpin + 'static {
        const IS_WATCHED: bool;
        /// Labelled if either is.
        type Or<Other: Label>: Label;

        fn id(&self) -> &LockId;
    }

    impl Storage for Labelled {
        const IS_WATCHED: bool = true;
        type Or<Other: Label> = Self;

        #[inline]
        fn id(&self) -> &LockId {
            &self.0
        }
    }

    impl Storage for Unlabelled {
        const IS_WATCHED: bool = false;
        type Or<Other: Label> = Other;

        #[inline]
        fn id(&self) -> &LockId {
            &LockId::RAW
        }
    }
}

/// Makes either label in a `const fn`, where a trait method cannot be called.
pub(super) const fn label<L: Label>(id: LockId) -> L {
    // SAFETY: `Label` is sealed, so `L` is a transparent wrapper of `LockId` or has no bytes.
    unsafe { std::mem::transmute_copy(&id) }
}
