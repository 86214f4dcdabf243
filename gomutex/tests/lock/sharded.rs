//! Sharded locks.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, Hash};

use gomutex::{MAX_SHARDS, Mutex, RwLock, Sharded, auto_shards};

use crate::threads::{leak, on_threads, panic_message};

fn shards(count: usize) -> Sharded<Mutex<()>> {
    Sharded::new(count, || ())
}

#[test]
fn patterned_keys_spread_evenly_over_any_count() {
    fn assert_even<K: Hash>(kind: &str, key: impl Fn(usize) -> K) {
        for count in [1, 2, 7, 16, 100] {
            let (lock, mut loads) = (shards(count), vec![0_usize; count]);
            (0..count * 1000).for_each(|index| loads[lock.shard_index(key(index))] += 1);
            // The limit is five standard deviations of a random choice of shard.
            assert!(loads.iter().all(|load| load.abs_diff(1000) < 160), "{kind}: {loads:?}");
        }
    }
    assert_even("sequential", |index| index);
    assert_even("high bits", |index| (index as u64) << 40);
    assert_even("pointers", |index| std::ptr::without_provenance::<u8>(0x7f00_0000 + index * 4096));
    assert_even("prefixed", |index| format!("tenant/eu-west/session/{index}"));
}

#[test]
fn a_map_inside_a_shard_sees_no_pattern_even_with_the_same_hash_function() {
    let lock = shards(64);
    let hash = |key: u64| foldhash::quality::FixedState::default().hash_one(key);
    let hashes: Vec<_> = (0..200_000).filter(|key| lock.shard_index(key) == 0).map(hash).collect();
    // Hashbrown takes the bucket from the low bits and its tag from the top seven.
    assert_eq!(hashes.iter().map(|hash| hash & 127).collect::<HashSet<_>>().len(), 128);
    assert_eq!(hashes.iter().map(|hash| hash >> 57).collect::<HashSet<_>>().len(), 128);
}

#[test]
fn equal_keys_agree_whatever_their_type() {
    let lock = shards(MAX_SHARDS);
    let owned = String::from("alice");
    assert_eq!(lock.shard_index(&owned), lock.shard_index("alice"));
    assert_eq!(lock.shard_index(owned), lock.shard_index("alice"));
    assert_eq!([lock.shard_index(7_u8), lock.shard_index(7_u64)], [lock.shard_index(7); 2]);
    assert_eq!(lock.shard_index(-7_i64), lock.shard_index(-7));
}

#[test]
fn shards_do_not_share_cache_lines() {
    let lines: HashSet<_> =
        shards(5).iter().map(|shard| std::ptr::from_ref(shard).addr() / 128).collect();
    assert_eq!(lines.len(), 5);
}

#[test]
fn a_count_out_of_range_is_refused() {
    assert_eq!(panic_message(|| shards(0)), "a sharded lock needs from 1 to 4096 shards, not 0");
    assert_eq!(
        panic_message(|| shards(usize::MAX >> 1)).split(", not").next(),
        Some("a sharded lock needs from 1 to 4096 shards")
    );
    assert!((8..=256).contains(&auto_shards()));
}

#[test]
fn transfers_in_any_order_neither_deadlock_nor_lose_money() {
    // There are eight accounts in three shards, so many pairs share a shard.
    let bank = leak(Sharded::<Mutex<HashMap<usize, i64>>>::new(3, HashMap::new));
    on_threads(8, |from| {
        for round in 0..500 {
            let to = round % 8;
            let mut held = bank.lock_many([from, to]);
            *held.get_mut(from).unwrap().entry(from).or_default() -= 1;
            *held.get_mut(to).unwrap().entry(to).or_default() += 1;
            drop(held);
            assert_eq!(bank.lock_all().iter().flat_map(HashMap::values).sum::<i64>(), 0);
        }
    });
}

#[test]
fn only_the_named_shards_are_held() {
    let lock = Sharded::<RwLock<u8>>::new(64, || 1);
    let other = (1..).find(|key| lock.shard_index(key) != lock.shard_index(0)).unwrap();
    let held = lock.write_many([0, 0]);
    assert_eq!((held.iter().len(), held.get(0), held.get(other)), (1, Some(&1), None));
    assert!(lock.try_read(0).is_none() && lock.try_write(other).is_some());
    drop(held);
    assert_eq!(lock.into_inner(), [1; 64]);
}
