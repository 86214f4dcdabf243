//! `ReadMostly`, where writes are rare and where they are not.

use super::loads;
use crate::Options;
use crate::grid::{Contender, Grid};
use crate::harness::Load;
use crate::locks::measure;
use crate::table::ratio;

fn grid(options: &Options, peers: Vec<Contender>, writes: [u64; 2]) -> Grid {
    let with_writes = |writes| {
        let loads = loads(options, &[(0, 0), (10, 0), (50, 200)], &[1, 2, 4, 16, 64]).into_iter();
        let share = writes as f64 / 10.0;
        loads.map(move |(label, load)| (format!("{share}% {label}"), Load { writes, ..load }))
    };
    let ours = Contender::other("ReadMostly", measure::<gomutex::ReadMostly<u64>>);
    let contenders = [ours].into_iter().chain(peers).collect();
    Grid::run(options, contenders, writes.into_iter().flat_map(with_writes).collect())
}

pub fn run(options: &Options) -> anyhow::Result<()> {
    let peers = vec![
        Contender::peer("ShardedLock", measure::<crossbeam_utils::sync::ShardedLock<u64>>),
        Contender::peer("std", measure::<std::sync::RwLock<u64>>),
        Contender::peer("pl 0.13", measure::<parking_lot::RwLock<u64>>),
        Contender::peer("pl 0.12", measure::<parking_lot_012::RwLock<u64>>),
        Contender::other("RwLock", measure::<gomutex::RwLock<u64>>),
    ];
    let rare = grid(options, peers, [0, 2]);
    rare.print_rates("Rare writes");
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    rare.print("Rare writes: share of cores × ReadMostly's rate on one thread", |row, result| {
        let same = (1, row.load.work, row.load.writes);
        let mut rows = rare.rows.iter();
        let alone = rows.find(|one| (one.load.threads, one.load.work, one.load.writes) == same);
        let alone = alone.map_or(f64::NAN, |alone| alone.results[0].rate);
        ratio(result.rate / (alone * cores.min(row.load.threads) as f64))
    });
    rare.print_summary("Rare writes");

    let plain = vec![Contender::peer("RwLock", measure::<gomutex::RwLock<u64>>)];
    let frequent = grid(options, plain, [100, 500]);
    frequent.print_rates("Frequent writes");
    frequent.print_summary("Frequent writes");
    Ok(())
}
