//! A lock's name, and the choice of whether it takes up room.
#![allow(unsafe_code)]

use std::fmt;
use std::panic::Location;

/// A lock's name, or the line that created it. Many locks may share one, such as the locks of one
/// field in every instance of a struct.
#[derive(Clone, Copy)]
pub struct LockId {
    /// The id is packed into two words, so that a traced mutex and a word of data fit in one cache
    /// line.
    ///
    /// Invariant: `origin` and `len` are the parts of a `&'static str`, unless `len` has the bit
    /// `UNNAMED`. Then `origin` is null or a `&'static Location`, and the other bits of `len` are
    /// `ONE_PURPOSE` and the data's layout.
    origin: *const u8,
    len: u32,
    shard: u16,
    handover: bool,
    kind: Kind,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Ordinary,
    Reentrant,
    ReadMostly,
}

// SAFETY: a `LockId` stands for a shared reference to data that never changes.
unsafe impl Send for LockId {}
// SAFETY: as above.
unsafe impl Sync for LockId {}

const UNNAMED: u32 = 1 << 31;
/// This bit says that the creating line is likely to make locks for one purpose only.
const ONE_PURPOSE: u32 = 1 << 30;
const UNSHARDED: u16 = u16::MAX;

impl LockId {
    /// The id of a raw lock made from lock_api's `INIT`, which knows neither a name nor a line.
    pub(crate) const RAW: Self = Self {
        origin: std::ptr::null(),
        len: UNNAMED,
        shard: UNSHARDED,
        handover: false,
        kind: Kind::Ordinary,
    };

    pub(crate) const fn named(name: &'static str) -> Self {
        assert!(name.len() < UNNAMED as usize, "a lock's name must be shorter than 2 GiB");
        Self { origin: name.as_ptr(), len: name.len() as u32, ..Self::RAW }
    }

    #[track_caller]
    pub(crate) const fn here() -> Self {
        let origin = std::ptr::from_ref(Location::caller()).cast();
        Self { origin, len: UNNAMED | ONE_PURPOSE, ..Self::RAW }
    }

    /// Like [`here`](Self::here), with the layout of `T` added. That tells apart some of the locks
    /// that one line of a generic helper makes.
    #[track_caller]
    pub(crate) const fn here_for<T>() -> Self {
        let layout = (size_of::<T>() as u32) << 1 | std::mem::needs_drop::<T>() as u32;
        Self { len: UNNAMED | ONE_PURPOSE | (layout % ONE_PURPOSE), ..Self::here() }
    }

    /// The id of a lock made by `Default` or the like. One line of a `derive` makes the locks of
    /// all fields, so the line says nothing of the lock's purpose.
    #[track_caller]
    pub(crate) const fn derived_here() -> Self {
        Self { len: UNNAMED, ..Self::here() }
    }

    /// Whether other locks with this name or line are taken to serve the same purpose.
    #[cfg(feature = "check")]
    pub(super) fn has_one_purpose(&self) -> bool {
        self.len & (UNNAMED | ONE_PURPOSE) != UNNAMED
    }

    /// Returns a number that differs between two unnamed locks if the size of their data does.
    #[cfg(feature = "check")]
    pub(super) fn layout(&self) -> u32 {
        self.len
    }

    pub(crate) const fn with_shard(self, shard: u16) -> Self {
        Self { shard, ..self }
    }

    pub(crate) const fn with_handover(self) -> Self {
        Self { handover: true, ..self }
    }

    pub(crate) const fn with_kind(self, kind: Kind) -> Self {
        Self { kind, ..self }
    }

    #[inline]
    pub(super) fn kind(&self) -> Kind {
        self.kind
    }

    /// The name that the lock was given.
    #[inline]
    pub fn name(&self) -> Option<&'static str> {
        if self.len & UNNAMED != 0 {
            return None;
        }
        // SAFETY: the invariant of `origin` says what it points to, given the bit `UNNAMED`.
        Some(unsafe {
            str::from_utf8_unchecked(std::slice::from_raw_parts(self.origin, self.len as usize))
        })
    }

    /// The line that created a lock without a name.
    #[inline]
    pub fn created_at(&self) -> Option<&'static Location<'static>> {
        if self.len & UNNAMED == 0 {
            return None;
        }
        // SAFETY: the invariant of `origin` says what it points to, given the bit `UNNAMED`.
        unsafe { self.origin.cast::<Location<'static>>().as_ref() }
    }

    /// The lock's index, if it is a shard of a [`Sharded`](crate::Sharded).
    #[inline]
    pub fn shard(&self) -> Option<usize> {
        (self.shard != UNSHARDED).then_some(self.shard.into())
    }

    /// Whether one thread is meant to unlock what another locked.
    #[inline]
    pub fn allows_handover(&self) -> bool {
        self.handover
    }
}

/// Shows the name, with control characters escaped, or else the creating line. A shard's number
/// follows.
impl fmt::Display for LockId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.name(), self.created_at()) {
            (Some(name), _) => write!(f, "{}", name.escape_debug())?,
            (_, Some(site)) => write!(f, "{}:{}", site.file(), site.line())?,
            _ => f.write_str("raw lock")?,
        }
        self.shard().map_or(Ok(()), |shard| write!(f, " #{shard}"))
    }
}

impl fmt::Debug for LockId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "LockId({self})")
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
        /// The label of a pair of hooks, which is `Labelled` if either one's is.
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
