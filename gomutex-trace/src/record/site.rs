//! Locks and lines as the recorder knows them: by address, which is cheap to compare.

use std::hash::{Hash, Hasher};
use std::panic::Location;
use std::ptr;

use super::tagged::AtomicTagged;
use crate::Mode;

/// What a profile calls a lock.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum LockName {
    /// The name that it was given.
    Given(&'static str),
    /// The line that created it.
    CreatedAt(&'static Location<'static>),
}

impl LockName {
    fn identity(&self) -> (usize, usize) {
        match *self {
            Self::Given(name) => (name.as_ptr().addr(), name.len()),
            Self::CreatedAt(site) => (ptr::from_ref(site).addr(), usize::MAX),
        }
    }
}

/// A line that acquires a lock, and in which mode.
#[derive(Clone, Copy, Debug)]
pub struct CallSite {
    pub(crate) location: &'static Location<'static>,
    pub(crate) mode: Mode,
}

impl CallSite {
    /// `location` is the `#[track_caller]` location of the acquiring call.
    #[inline]
    pub fn new(location: &'static Location<'static>, mode: Mode) -> Self {
        Self { location, mode }
    }

    #[inline]
    fn identity(&self) -> usize {
        ptr::from_ref(self.location).addr() + self.mode as usize
    }
}

/// Compares and hashes by address. The same name or line at two addresses gets two rows in the store,
/// and a snapshot adds those up.
macro_rules! by_identity {
    ($($type:ty),*) => {$(
        impl PartialEq for $type {
            #[inline]
            fn eq(&self, other: &Self) -> bool {
                self.identity() == other.identity()
            }
        }

        impl Eq for $type {}

        impl Hash for $type {
            #[inline]
            fn hash<H: Hasher>(&self, hasher: &mut H) {
                self.identity().hash(hasher);
            }
        }
    )*};
}

by_identity!(LockName, CallSite);

/// A line and the lock that it takes.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Acquirer {
    pub(crate) lock: LockName,
    pub(crate) site: CallSite,
}

/// Who is charged for a part of a wait.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Blamed {
    Holder(CallSite),
    WakeUp,
    Other,
}

/// An `Option<CallSite>` in one atomic word.
#[derive(Debug, Default)]
pub(super) struct AtomicSite(AtomicTagged<Location<'static>>);

impl AtomicSite {
    pub(super) const fn new() -> Self {
        Self(AtomicTagged::new())
    }

    #[inline]
    pub(super) fn load(&self) -> Option<CallSite> {
        let (location, tag) = self.0.load();
        Some(CallSite { location: location?, mode: Self::mode_of(tag) })
    }

    #[inline]
    pub(super) fn is_none(&self) -> bool {
        self.0.is_clear()
    }

    /// The site's mode, or `Lock` if there is none.
    #[inline]
    pub(super) fn mode(&self) -> Mode {
        Self::mode_of(self.0.load().1)
    }

    #[inline]
    fn mode_of(tag: usize) -> Mode {
        match tag {
            0 => Mode::Lock,
            1 => Mode::Read,
            2 => Mode::Upgradable,
            _ => Mode::Write,
        }
    }

    #[inline]
    pub(super) fn store(&self, site: Option<CallSite>) {
        self.0.store(site.map_or((None, 0), |site| (Some(site.location), site.mode as usize)));
    }

    /// Stores `site` if there is none yet. Returns whether it is the one stored now.
    pub(super) fn claim(&self, site: CallSite) -> bool {
        if self.0.is_clear() {
            self.0.replace((None, 0), (Some(site.location), site.mode as usize));
        }
        self.load() == Some(site)
    }
}
