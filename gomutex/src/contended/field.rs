//! Locks whose name is part of their type.

use std::fmt;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use crate::hooks::{Hooks, LockId};
use crate::policy::Policy;
use crate::{Lock, MutexWith, ReadMostlyWith, RwLockWith, Sharded, auto_shards};

/// Names the `INDEX`th field of a struct. `#[contended]` implements it on a hidden marker type.
pub trait FieldName<const INDEX: usize> {
    /// The lock's name in profiles.
    const NAME: &'static str;
}

/// A `#[contended]` field: the lock `L`, named by its type. It has `L`'s size.
#[repr(transparent)]
pub struct Field<L: ?Sized, N, const INDEX: usize>(PhantomData<fn() -> N>, L);

/// A `#[contended(shards = …)]` field: a [`Sharded<L>`], named by its type. `C` is the count.
///
/// It has no `From<T>`, which would have to copy one value into every shard.
#[repr(transparent)]
pub struct ShardedField<L, N, const INDEX: usize, C>(PhantomData<fn() -> (N, C)>, Sharded<L>);

/// The number of shards of a field: [`Shards`] or [`AutoShards`].
pub trait ShardCount {
    /// The number.
    fn count() -> usize;
}

/// `shards = COUNT`.
#[derive(Clone, Copy, Debug)]
pub enum Shards<const COUNT: usize> {}

/// `shards = auto`.
#[derive(Clone, Copy, Debug)]
pub enum AutoShards {}

impl<const COUNT: usize> ShardCount for Shards<COUNT> {
    fn count() -> usize {
        const { super::statics::checked_count(COUNT) }
    }
}

impl ShardCount for AutoShards {
    fn count() -> usize {
        auto_shards()
    }
}

macro_rules! field_of {
    ($($lock:ident $(<$policy:ident>)?),*) => {$(
        impl<T, $($policy: Policy,)? H: Hooks, N: FieldName<INDEX>, const INDEX: usize> From<T>
            for Field<$lock<T, $($policy,)? H>, N, INDEX>
        {
            #[inline]
            fn from(value: T) -> Self {
                Self(PhantomData, $lock::named(N::NAME, value))
            }
        }
    )*};
}

field_of!(MutexWith<P>, RwLockWith<P>, ReadMostlyWith);

impl<T, N: FieldName<INDEX>, const INDEX: usize> Field<crate::Mutex<T>, N, INDEX> {
    /// Creates a mutex field in a `const` or `static`, where `.into()` cannot be called.
    pub const fn mutex(value: T) -> Self {
        Self(PhantomData, MutexWith::named(N::NAME, value))
    }
}

impl<T, N: FieldName<INDEX>, const INDEX: usize> Field<crate::RwLock<T>, N, INDEX> {
    /// Creates an `rw` field in a `const` or `static`, where `.into()` cannot be called.
    pub const fn rw(value: T) -> Self {
        Self(PhantomData, RwLockWith::named(N::NAME, value))
    }
}

impl<T, N: FieldName<INDEX>, const INDEX: usize> Field<crate::ReadMostly<T>, N, INDEX> {
    /// Creates a `read_mostly` field in a `const` or `static`, where `.into()` cannot be called.
    pub const fn read_mostly(value: T) -> Self {
        Self(PhantomData, ReadMostlyWith::named(N::NAME, value))
    }
}

impl<L: Lock, N: FieldName<INDEX>, const INDEX: usize> Field<L, N, INDEX> {
    pub(super) fn create(value: L::Data) -> Self {
        Self(PhantomData, L::create(LockId::named(N::NAME), value))
    }

    /// Consumes the field and returns its data.
    pub fn into_inner(self) -> L::Data {
        self.1.into_data()
    }
}

impl<L: Lock<Data: Default>, N: FieldName<INDEX>, const INDEX: usize> Default
    for Field<L, N, INDEX>
{
    fn default() -> Self {
        Self::create(Default::default())
    }
}

impl<L: ?Sized, N, const INDEX: usize> Deref for Field<L, N, INDEX> {
    type Target = L;

    #[inline]
    fn deref(&self) -> &L {
        &self.1
    }
}

impl<L: ?Sized, N, const INDEX: usize> DerefMut for Field<L, N, INDEX> {
    #[inline]
    fn deref_mut(&mut self) -> &mut L {
        &mut self.1
    }
}

impl<L: ?Sized + fmt::Debug, N, const INDEX: usize> fmt::Debug for Field<L, N, INDEX> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.1.fmt(f)
    }
}

impl<L: Lock, N: FieldName<INDEX>, const INDEX: usize, C: ShardCount> ShardedField<L, N, INDEX, C> {
    /// Creates the field with `init(index)` in each shard.
    pub fn from_fn(init: impl FnMut(usize) -> L::Data) -> Self {
        Self(PhantomData, Sharded::with_id(LockId::named(N::NAME), C::count(), init))
    }

    /// Consumes the field and returns each shard's data, in order.
    pub fn into_inner(self) -> Vec<L::Data> {
        self.1.into_inner()
    }
}

impl<L: Lock<Data: Default>, N: FieldName<INDEX>, const INDEX: usize, C: ShardCount> Default
    for ShardedField<L, N, INDEX, C>
{
    fn default() -> Self {
        Self::from_fn(|_| Default::default())
    }
}

impl<L, N, const INDEX: usize, C: ShardCount> Deref for ShardedField<L, N, INDEX, C> {
    type Target = Sharded<L>;

    #[inline]
    fn deref(&self) -> &Sharded<L> {
        &self.1
    }
}

impl<L: fmt::Debug, N, const INDEX: usize, C: ShardCount> fmt::Debug
    for ShardedField<L, N, INDEX, C>
{
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.1.fmt(f)
    }
}
