//! The locks of `#[contended(name = …)]` functions.
//!
//! A macro sees one function at a time, so each gets a lock of its own. On its first call a
//! function looks for an earlier one of the same crate and name, and uses that one's lock instead.

use std::hash::Hash;
use std::panic::Location;
use std::sync::OnceLock;

use crate::{Mutex, MutexGuard, Sharded};

/// The lock that the macro declares for one function.
#[derive(Debug)]
pub enum Locks {
    /// The lock of a function without `shards`.
    One(Mutex<()>),
    /// The locks of a function with `shards`.
    Sharded(Sharded<Mutex<()>>),
}

/// A function's entry in the list of named functions.
#[derive(Debug)]
pub struct FunctionLock {
    krate: [Option<&'static str>; 3],
    name: &'static str,
    declared: &'static Location<'static>,
    own: Locks,
    shared: OnceLock<&'static Locks>,
    next: OnceLock<&'static FunctionLock>,
}

static FIRST: OnceLock<&'static FunctionLock> = OnceLock::new();

impl FunctionLock {
    /// `krate` is the module path, and the version and binary name that Cargo gave the crate.
    #[track_caller]
    pub const fn new(krate: [Option<&'static str>; 3], name: &'static str, own: Locks) -> Self {
        let declared = Location::caller();
        Self { krate, name, declared, own, shared: OnceLock::new(), next: OnceLock::new() }
    }

    /// Takes the shared lock. A function without `shards` passes `()` as its key.
    #[inline]
    #[track_caller]
    pub fn lock(&'static self, key: impl Hash) -> MutexGuard<'static, ()> {
        match self.shared.get_or_init(|| self.register()) {
            Locks::One(lock) => lock.lock(),
            Locks::Sharded(locks) => locks.lock(key),
        }
    }

    fn identity(&self) -> impl PartialEq {
        let [module, version, binary] = self.krate;
        (self.name, module.and_then(|path| path.split("::").next()), version, binary)
    }

    fn shard_count(&self) -> Option<usize> {
        match &self.own {
            Locks::One(_) => None,
            Locks::Sharded(locks) => Some(locks.shard_count()),
        }
    }

    fn describe(&self) -> String {
        let shards = self.shard_count().map_or("no `shards`".into(), |n| format!("`shards = {n}`"));
        format!("{shards} at {}", self.declared)
    }

    #[cold]
    fn register(&'static self) -> &'static Locks {
        let mut entry = *FIRST.get_or_init(|| self);
        while entry.identity() != self.identity() {
            entry = entry.next.get_or_init(|| self);
        }
        assert!(
            entry.shard_count() == self.shard_count(),
            "the functions that share the lock {:?} disagree about its shards: {}, but {}; \
             give them the same `shards`, or different names",
            self.name,
            entry.describe(),
            self.describe(),
        );
        &entry.own
    }
}
