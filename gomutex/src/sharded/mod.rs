//! One logical lock split into several, chosen by key.

mod guards;
mod key;

use std::fmt;
use std::hash::Hash;
use std::ops::Range;

pub use guards::ShardGuards;

use crate::hooks::{Hooks, LockId};
use crate::policy::Policy;
use crate::{MutexGuard, MutexWith, ReadMostlyWith, RwLockReadGuard, RwLockWith, RwLockWriteGuard};

/// The most shards that a [`Sharded`] can have.
pub const MAX_SHARDS: usize = 4096;

/// The most shards that [`auto_shards`] chooses.
pub(crate) const MAX_AUTO_SHARDS: usize = 256;

/// The count that `shards = auto` stands for: eight for each core, and at most 256.
///
/// The cores are counted at each call. A lock keeps the number that it was made with, and all statics
/// keep the number from when the first was used.
pub fn auto_shards() -> usize {
    crate::sys::count_processors().saturating_mul(8).min(MAX_AUTO_SHARDS)
}

/// A lock that can be a shard or a `#[contended]` field. [`MutexWith`] and [`RwLockWith`] can be
/// both, and [`ReadMostlyWith`] can be a field. The trait is sealed.
pub trait Lock: sealed::Sealed {
    /// What the lock guards.
    type Data;

    #[doc(hidden)]
    fn create(id: LockId, data: Self::Data) -> Self;

    #[doc(hidden)]
    fn into_data(self) -> Self::Data;
}

mod sealed {
    pub trait Sealed {}
}

macro_rules! impl_lock {
    ($($lock:ident $(<$policy:ident>)?),*) => {$(
        impl<T, $($policy: Policy,)? H: Hooks> sealed::Sealed for $lock<T, $($policy,)? H> {}

        impl<T, $($policy: Policy,)? H: Hooks> Lock for $lock<T, $($policy,)? H> {
            type Data = T;

            fn create(id: LockId, data: T) -> Self {
                Self::with_id(id, data)
            }

            fn into_data(self) -> T {
                self.into_inner()
            }
        }
    )*};
}

impl_lock!(MutexWith<P>, RwLockWith<P>, ReadMostlyWith);

/// A lock on cache lines of its own. Processors fetch 64-byte lines in pairs, or have 128-byte ones.
#[derive(Debug)]
#[repr(align(128))]
pub struct Shard<L>(pub(crate) L);

/// Several locks in place of one, so that threads with different keys rarely meet.
///
/// Equal keys always get the same shard: `String` and `&str` agree, a reference agrees with its
/// value, and integers of one value agree whatever their type, up to 64 bits. The hash is not
/// secret, so someone who chooses the keys can put them all on one shard. It may change between
/// releases; do not store shard numbers.
///
/// ```
/// use std::collections::HashMap;
///
/// use gomutex::{Mutex, Sharded};
///
/// let accounts: Sharded<Mutex<HashMap<&str, u64>>> = Sharded::new(16, HashMap::new);
/// accounts.lock("alice").insert("alice", 10);
///
/// let mut both = accounts.lock_many(["alice", "bob"]);
/// *both.get_mut("alice").unwrap().entry("alice").or_default() -= 3;
/// *both.get_mut("bob").unwrap().entry("bob").or_default() += 3;
/// drop(both);
///
/// let total: u64 = accounts.iter().map(|shard| shard.lock().values().sum::<u64>()).sum();
/// assert_eq!(total, 10);
/// ```
pub struct Sharded<L>(Storage<L>);

enum Storage<L> {
    Heap(Box<[Shard<L>]>),
    /// The shards of a `#[contended]` static. A function returns them, because a reference would
    /// need `L: 'static`.
    Static(fn(&Sharded<L>) -> &[Shard<L>]),
}

impl<L: Lock> Sharded<L> {
    /// Creates `count` shards, each with a value from `init`. Profiles know them by the line that
    /// called this.
    ///
    /// # Panics
    ///
    /// If `count` is not from 1 to [`MAX_SHARDS`].
    #[track_caller]
    pub fn new(count: usize, mut init: impl FnMut() -> L::Data) -> Self {
        Self::with_id(LockId::here(), count, |_| init())
    }

    /// Like [`new`](Self::new), with a name.
    #[track_caller]
    pub fn named(name: &'static str, count: usize, mut init: impl FnMut() -> L::Data) -> Self {
        Self::with_id(LockId::named(name), count, |_| init())
    }

    #[track_caller]
    pub(crate) fn with_id(
        id: LockId,
        count: usize,
        mut init: impl FnMut(usize) -> L::Data,
    ) -> Self {
        assert!(
            (1..=MAX_SHARDS).contains(&count),
            "a sharded lock needs from 1 to {MAX_SHARDS} shards, not {count}"
        );
        let shard = |index| Shard(L::create(id.with_shard(index as u16), init(index)));
        Self(Storage::Heap((0..count).map(shard).collect()))
    }

    /// Consumes the lock and returns each shard's data, in order.
    pub fn into_inner(self) -> Vec<L::Data> {
        match self.0 {
            Storage::Heap(shards) => shards.into_iter().map(|shard| shard.0.into_data()).collect(),
            Storage::Static(_) => unreachable!("a static cannot be moved"),
        }
    }
}

impl<L> Sharded<L> {
    pub(crate) const fn from_static(shards: fn(&Self) -> &[Shard<L>]) -> Self {
        Self(Storage::Static(shards))
    }

    #[inline]
    fn shards(&self) -> &[Shard<L>] {
        match &self.0 {
            Storage::Heap(shards) => shards,
            Storage::Static(shards) => shards(self),
        }
    }

    /// The number of shards.
    #[inline]
    pub fn shard_count(&self) -> usize {
        self.shards().len()
    }

    /// The number of the shard for `key`.
    #[inline]
    pub fn shard_index(&self, key: impl Hash) -> usize {
        key::shard_of(key, self.shard_count())
    }

    /// Returns the lock for `key`, so that you can call its other methods, such as `try_lock_for`.
    #[inline]
    pub fn shard(&self, key: impl Hash) -> &L {
        let shards = self.shards();
        &shards[key::shard_of(key, shards.len())].0
    }

    /// All the locks, in order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &L> + DoubleEndedIterator {
        self.shards().iter().map(|shard| &shard.0)
    }

    /// Lets the run-time checks report a thread that holds one of the `shards` while it waits for
    /// those in `wanted`.
    #[inline(always)]
    #[track_caller]
    #[cfg_attr(not(feature = "check"), expect(unused_variables))]
    fn before_wait(shards: &[Shard<L>], wanted: Range<usize>) {
        #[cfg(feature = "check")]
        {
            let [all, wanted] = [shards, &shards[wanted]]
                .map(|shards| shards.as_ptr_range().start.addr()..shards.as_ptr_range().end.addr());
            crate::hooks::before_keyed_wait(all, wanted);
        }
    }

    /// Returns the shards of `keys`, each once and in ascending order, which is the order in which
    /// every thread must take them.
    fn indices(&self, keys: impl IntoIterator<Item: Hash>) -> Vec<usize> {
        let mut indices: Vec<_> = keys.into_iter().map(|key| self.shard_index(key)).collect();
        indices.sort_unstable();
        indices.dedup();
        indices
    }
}

/// Writes the methods of `Sharded<$lock>` for one kind of access.
macro_rules! access {
    ($lock:ident, $guard:ident, $what:literal: $one:ident, $try_one:ident, $many:ident, $all:ident) => {
        impl<T, P: Policy, H: Hooks> Sharded<$lock<T, P, H>> {
            #[doc = concat!("Waits for ", $what, " the shard of `key`.")]
            ///
            #[doc = concat!("Two keys may share a shard: for several at once, use [`", stringify!($many), "`](Self::", stringify!($many), ").")]
            #[inline]
            #[track_caller]
            pub fn $one(&self, key: impl Hash) -> $guard<'_, T, P, H> {
                let shards = self.shards();
                let index = key::shard_of(key, shards.len());
                Self::before_wait(shards, index..index + 1);
                shards[index].0.$one()
            }

            #[doc = concat!("Takes ", $what, " the shard of `key`, if that needs no wait.")]
            #[inline]
            #[track_caller]
            pub fn $try_one(&self, key: impl Hash) -> Option<$guard<'_, T, P, H>> {
                self.shard(key).$try_one()
            }

            #[doc = concat!("Waits for ", $what, " the shards of all `keys`.")]
            ///
            /// It takes each shard once, in a fixed order, so such calls cannot deadlock each other.
            #[track_caller]
            pub fn $many(&self, keys: impl IntoIterator<Item: Hash>) -> ShardGuards<$guard<'_, T, P, H>> {
                let mut guards = ShardGuards::new(self.shard_count());
                Self::before_wait(self.shards(), 0..0);
                for index in self.indices(keys) {
                    guards.push(index, self.shards()[index].0.$one());
                }
                guards
            }

            #[doc = concat!("Waits for ", $what, " every shard, in the same fixed order.")]
            #[track_caller]
            pub fn $all(&self) -> ShardGuards<$guard<'_, T, P, H>> {
                let mut guards = ShardGuards::new(self.shard_count());
                for (index, shard) in self.iter().enumerate() {
                    guards.push(index, shard.$one());
                }
                guards
            }
        }
    };
}

access!(MutexWith, MutexGuard, "the lock of": lock, try_lock, lock_many, lock_all);
access!(RwLockWith, RwLockReadGuard, "shared access to": read, try_read, read_many, read_all);
access!(RwLockWith, RwLockWriteGuard, "exclusive access to": write, try_write, write_many, write_all);

impl<L: fmt::Debug> fmt::Debug for Sharded<L> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter()).finish()
    }
}
