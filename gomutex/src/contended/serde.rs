//! Serde's traits for fields. A field is stored as its data would be without a lock.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::hash::{BuildHasher, Hash};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Field, FieldName, ShardCount, ShardedField};
use crate::{Lock, Mutex, RwLock};

impl<L: ?Sized + Serialize, N, const INDEX: usize> Serialize for Field<L, N, INDEX> {
    #[track_caller]
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (**self).serialize(serializer)
    }
}

impl<'de, L: Lock<Data: Deserialize<'de>>, N: FieldName<INDEX>, const INDEX: usize> Deserialize<'de>
    for Field<L, N, INDEX>
{
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Deserialize::deserialize(deserializer).map(Self::create)
    }
}

/// A sharded map or set is stored as one collection, as it would be without shards. Shard
/// numbers are not stable, so reading it deals the entries out again by their keys.
macro_rules! keyed {
    ($lock:ident, $all:ident, $one:ident) => {
        keyed!($lock, $all, $one: HashMap<K, V, S> [Eq, S: BuildHasher + Default], collect_map, (key, value));
        keyed!($lock, $all, $one: BTreeMap<K, V> [Ord], collect_map, (key, value));
        keyed!($lock, $all, $one: HashSet<K, S> [Eq, S: BuildHasher + Default], collect_seq, (key));
        keyed!($lock, $all, $one: BTreeSet<K> [Ord], collect_seq, (key));
    };
    ($lock:ident, $all:ident, $one:ident: $collection:ident<$($param:ident),*> [$($bounds:tt)*],
     $collect:ident, ($key:ident $(, $value:ident)?)) => {
        impl<$($param,)* N, const INDEX: usize, C: ShardCount> Serialize
            for ShardedField<$lock<$collection<$($param),*>>, N, INDEX, C>
        where
            K: Serialize,
            $(keyed!(@type $value): Serialize,)?
        {
            #[track_caller]
            fn serialize<Z: Serializer>(&self, serializer: Z) -> Result<Z::Ok, Z::Error> {
                // The entries are collected first, because some formats need to know the length.
                serializer.$collect(self.$all().iter().flatten().collect::<Vec<_>>())
            }
        }

        #[allow(unused_parens)]
        impl<'de, $($param,)* N: FieldName<INDEX>, const INDEX: usize, C: ShardCount> Deserialize<'de>
            for ShardedField<$lock<$collection<$($param),*>>, N, INDEX, C>
        where
            $collection<$($param),*>: Deserialize<'de>,
            K: Hash + $($bounds)*
        {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let field = Self::default();
                for ($key $(, $value)?) in $collection::<$($param),*>::deserialize(deserializer)? {
                    let mut shard = field.$one(&$key);
                    shard.insert($key $(, $value)?);
                }
                Ok(field)
            }
        }
    };
    (@type $value:ident) => { V };
}

keyed!(Mutex, lock_all, lock);
keyed!(RwLock, read_all, write);
