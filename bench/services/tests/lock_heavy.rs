//! Tests that do little but take locks. The benchmark times them with and without `cargo gomutex check`.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Condvar, Mutex, RwLock};
use std::thread;

use dashmap::DashMap;

const THREADS: usize = 4;
const STEPS: usize = 200_000;

fn on_threads(step: impl Fn(usize) + Sync) {
    thread::scope(|scope| {
        (0..THREADS).for_each(|_| _ = scope.spawn(|| (0..STEPS).for_each(&step)))
    });
}

#[test]
fn transfers_between_accounts_keep_their_sum() {
    let accounts = Vec::from_iter((0..32).map(|_| parking_lot::Mutex::new(0_i64)));
    on_threads(|step| {
        let (mut from, mut to) = (accounts[step % 16].lock(), accounts[16 + step % 13].lock());
        (*from, *to) = (*from - 1, *to + 1);
    });
    assert_eq!(accounts.iter().map(|account| *account.lock()).sum::<i64>(), 0);
}

#[test]
fn counters_behind_an_index_lose_no_update() {
    let index = RwLock::new(BTreeMap::from_iter((0..100).map(|key| (key, Mutex::new(0)))));
    on_threads(|step| *index.read().unwrap()[&(step % 100)].lock().unwrap() += 1);
    assert_eq!(*index.read().unwrap()[&0].lock().unwrap(), THREADS * STEPS / 100);
}

#[test]
fn a_sharded_map_loses_no_update() {
    let map = DashMap::<usize, usize>::new();
    on_threads(|step| *map.entry(step % 1000).or_default() += 1);
    assert_eq!(map.iter().map(|entry| *entry).sum::<usize>(), THREADS * STEPS);
}

#[test]
fn a_queue_delivers_every_job() {
    let (queue, is_filled) = (Mutex::new(VecDeque::new()), Condvar::new());
    on_threads(|step| {
        queue.lock().unwrap().push_back(step);
        is_filled.notify_one();
        let mut queue =
            is_filled.wait_while(queue.lock().unwrap(), |queue| queue.is_empty()).unwrap();
        assert!(queue.pop_front().is_some());
    });
    assert!(queue.lock().unwrap().is_empty());
}

#[test]
fn tasks_under_two_locks_lose_no_update() {
    let locks = Arc::new((tokio::sync::RwLock::new(1), tokio::sync::Mutex::new(0)));
    let add = |locks: Arc<(tokio::sync::RwLock<usize>, tokio::sync::Mutex<usize>)>| async move {
        for _ in 0..STEPS / 10 {
            let amount = locks.0.read().await;
            *locks.1.lock().await += *amount;
        }
    };
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let tasks = Vec::from_iter((0..THREADS).map(|_| runtime.spawn(add(locks.clone()))));
    tasks.into_iter().for_each(|task| runtime.block_on(task).unwrap());
    assert_eq!(*locks.1.blocking_lock(), THREADS * STEPS / 10);
}
