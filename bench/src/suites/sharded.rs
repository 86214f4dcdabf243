//! A map behind shards, beside dashmap and beside one lock.

use std::collections::HashMap;
use std::hint::black_box;

use dashmap::DashMap;
use gomutex::{Mutex, RwLock, Sharded, auto_shards};

use super::loads;
use crate::Options;
use crate::grid::{Contender, Grid};
use crate::harness::{self, Load, Measurement, Worker};

const KEYS: u64 = 10_000;

type Map = HashMap<u64, u64>;

fn measure(
    load: Load,
    get: impl Fn(u64) -> Option<u64> + Sync,
    add: impl Fn(u64) + Sync,
) -> Measurement {
    (0..KEYS).for_each(&add);
    let operation = |worker: &mut Worker| {
        let key = worker.random(KEYS);
        if worker.random(1000) < load.writes {
            add(key);
            worker.updates += 1;
        } else {
            black_box(get(key));
        }
    };
    let (measurement, updates) = harness::run(load, operation, || {});
    assert_eq!((0..KEYS).filter_map(get).sum::<u64>(), KEYS + updates, "an update was lost");
    measurement
}

pub fn dashmap(load: Load) -> Measurement {
    let map = DashMap::<u64, u64>::new();
    measure(load, |key| map.get(&key).map(|count| *count), |key| *map.entry(key).or_default() += 1)
}

pub fn run(options: &Options) -> anyhow::Result<()> {
    // Each has its default number of shards, and std's hasher inside.
    let contenders = vec![
        Contender::other("Sharded<Mutex>", |load| {
            let map = Sharded::<Mutex<Map>>::new(auto_shards(), Map::new);
            measure(
                load,
                |key| map.lock(key).get(&key).copied(),
                |key| *map.lock(key).entry(key).or_default() += 1,
            )
        }),
        Contender::other("Sharded<RwLock>", |load| {
            let map = Sharded::<RwLock<Map>>::new(auto_shards(), Map::new);
            measure(
                load,
                |key| map.read(key).get(&key).copied(),
                |key| *map.write(key).entry(key).or_default() += 1,
            )
        }),
        Contender::peer("dashmap", dashmap),
        Contender::other("one Mutex", |load| {
            let map = Mutex::new(Map::new());
            measure(
                load,
                |key| map.lock().get(&key).copied(),
                |key| *map.lock().entry(key).or_default() += 1,
            )
        }),
    ];
    let with_writes = |writes: u64| {
        let loads = loads(options, &[(0, 0), (0, 200)], &[1, 2, 16, 64]).into_iter();
        loads.map(move |(label, load)| {
            (format!("{writes}% {label}"), Load { writes: writes * 10, ..load })
        })
    };
    let grid = Grid::run(options, contenders, [10, 90].into_iter().flat_map(with_writes).collect());
    grid.print_rates("Sharded map");
    grid.print_summary("Sharded map");
    Ok(())
}
