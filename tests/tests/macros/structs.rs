use std::collections::{BTreeSet, HashMap};

use gomutex::contended::{Field, FieldName, ShardedField};
use gomutex::{Mutex, MutexGuard, RwLock, Sharded, auto_shards, contended};
use serde::{Deserialize, Serialize};

fn name<L: ?Sized, N: FieldName<I>, const I: usize>(_: &Field<L, N, I>) -> &'static str {
    N::NAME
}

const BASE: usize = 3;

/// Documented.
#[contended]
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Cache {
    /// Documented too.
    #[contended]
    #[serde(rename = "kind")]
    pub(crate) r#type: u64,
    #[contended(rw, name = concat!("cache.", "limit"))]
    limit: usize,
    #[contended(shards = BASE * 2)]
    entries: HashMap<String, u8>,
    #[contended(rw, shards = auto)]
    tags: BTreeSet<u8>,
    capacity: usize,
}

#[test]
fn fields_are_the_plain_locks_under_their_names() {
    let mut cache = Cache {
        r#type: 1.into(),
        limit: 2.into(),
        entries: ShardedField::from_fn(|_| HashMap::new()),
        ..Cache::default()
    };
    let locks: (&Mutex<u64>, &RwLock<usize>, &Sharded<Mutex<_>>) =
        (&cache.r#type, &cache.limit, &cache.entries);
    let guard: MutexGuard<'_, u64> = locks.0.lock();
    assert_eq!(
        (*guard, *locks.1.read(), locks.2.shard_count(), cache.tags.shard_count()),
        (1, 2, 6, auto_shards())
    );
    drop(guard);
    assert_eq!((name(&cache.r#type), name(&cache.limit)), ("Cache.type", "cache.limit"));
    assert_eq!(size_of_val(&cache.r#type), size_of::<Mutex<u64>>());
    assert!(
        format!("{cache:?}")
            .starts_with("Cache { type: Mutex { data: 1 }, limit: RwLock { data: 2 }")
    );
    *cache.limit.get_mut() += cache.capacity + 1;
    assert_eq!(cache.limit.into_inner(), 3);
}

#[test]
fn serde_sees_no_locks_and_keys_find_their_shards() {
    let json = serde_json::json!({ "kind": 1, "limit": 2, "entries": { "a": 1, "b": 2, "c": 3 }, "tags": [7], "capacity": 9 });
    let cache: Cache = serde_json::from_value(json.clone()).unwrap();
    assert_eq!(["a", "b", "c"].map(|key| cache.entries.lock(key)[key]), [1, 2, 3]);
    assert!(cache.tags.read(7).contains(&7));
    assert_eq!(serde_json::to_value(&cache).unwrap(), json);
}

#[test]
fn generics_lifetimes_and_tuples() {
    #[contended]
    #[derive(Default)]
    struct Generic<'a, T: Default, const N: usize = 2>(
        #[contended] &'a str,
        #[contended(shards = N)] Vec<T>,
        #[contended] Option<[T; N]>,
    )
    where
        T: Copy;

    #[contended]
    struct Node<T: ?Sized> {
        #[contended]
        next: Option<Box<Node<u8>>>,
        #[contended]
        last: T,
    }

    let local = String::from("borrowed");
    let value = Generic::<u8, 5>(local.as_str().into(), ShardedField::default(), None.into());
    assert_eq!(
        (*value.0.lock(), value.1.shard_count(), name(&value.2)),
        ("borrowed", 5, "Generic.2")
    );
    let node: &Node<[u8]> = &Node { next: None.into(), last: Field::mutex([1, 2]) };
    assert!(node.next.lock().is_none() && node.last.lock().len() == 2);
}

#[test]
fn conditional_fields_and_markers() {
    #[contended]
    #[derive(Default)]
    struct Conditional {
        #[cfg(test)]
        #[contended(rw)]
        twin: u8,
        #[cfg(not(test))]
        #[contended(name = MISSING)]
        twin: Missing,
        #[cfg_attr(test, contended(name = "on"), doc = "kept")]
        #[cfg_attr(not(test), contended(rw))]
        on: u8,
        #[cfg_attr(not(test), contended)]
        off: u8,
    }
    let value = Conditional::default();
    assert_eq!(
        (*value.twin.read(), name(&value.twin), name(&value.on), value.off),
        (0, "Conditional.twin", "on", 0)
    );
}

#[test]
fn a_derive_above_does_what_it_does_below() {
    #[derive(Debug, Default)]
    #[contended]
    struct Above {
        #[contended]
        count: u8,
    }
    let value = Above::default();
    assert_eq!(
        (format!("{value:?}"), name(&value.count)),
        ("Above { count: Mutex { data: 0 } }".into(), "Above.count")
    );
}

#[test]
fn structs_from_macros() {
    macro_rules! counter {
        ($name:ident { $(#[$marker:meta])* $field:ident: $type:ty }, $shards:expr) => {
            #[contended]
            #[derive(Default)]
            struct $name {
                $(#[$marker])*
                $field: $type,
                #[contended(shards = $shards)]
                split: $type,
            }
        };
    }
    counter!(
        Hits {
            #[contended(rw)]
            total: u32
        },
        1 + 1
    );
    let hits = Hits::default();
    assert_eq!(
        (*hits.total.read(), name(&hits.total), hits.split.shard_count()),
        (0, "Hits.total", 2)
    );
}

mod hostile_names {
    mod facade {
        pub(crate) use ::gomutex as locks;
    }

    #[derive(Default)]
    struct Mutex(u8);
    #[derive(Default)]
    struct RwLock<T>(T);
    #[derive(Default)]
    struct Option;

    #[facade::locks::contended(crate = facade::locks)]
    #[derive(Default)]
    struct Theirs {
        #[contended]
        mutex: Mutex,
        #[contended]
        #[expect(unused_qualifications, reason = "it tells the macro that this is no lock")]
        rwlock: self::RwLock<Option>,
    }

    #[facade::locks::contended(crate = facade::locks, name = "theirs", shards = 2, key = theirs.mutex.lock().0)]
    fn take(theirs: &Theirs) -> usize {
        size_of_val(&theirs.rwlock.lock().0) + usize::from(theirs.mutex.lock().0)
    }

    #[test]
    fn users_types_and_a_re_exported_dependency() {
        assert_eq!(take(&Theirs::default()), 0);
    }
}
