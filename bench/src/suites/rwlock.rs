//! The reader-writer locks.

use gomutex::{RwLockWith, policy};

use super::{go, loads};
use crate::grid::{Contender, Grid};
use crate::harness::Load;
use crate::locks::measure;
use crate::{Options, plot};

pub fn run(options: &Options) -> anyhow::Result<()> {
    let contenders = [
        Contender::other("gomutex", measure::<gomutex::RwLock<u64>>),
        Contender::peer("std", measure::<std::sync::RwLock<u64>>),
        Contender::peer("pl 0.13", measure::<parking_lot::RwLock<u64>>),
        Contender::peer("pl 0.12", measure::<parking_lot_012::RwLock<u64>>),
        Contender::peer("usync", measure::<usync::RwLock<u64>>),
        Contender::other("policy::Go", measure::<RwLockWith<u64, policy::Go>>),
    ];
    let with_writes = |writes: u64| {
        let loads =
            loads(options, &[(10, 0), (50, 200), (1000, 1000)], &[1, 2, 16, 256]).into_iter();
        loads.map(move |(label, load)| {
            (format!("{writes}% {label}"), Load { writes: writes * 10, ..load })
        })
    };
    let loads = [0, 1, 10, 50].into_iter().flat_map(with_writes).collect();
    let grid =
        Grid::run(options, contenders.into_iter().chain(go(options, "rwlock")).collect(), loads)
            .with_waits();
    grid.print_rates("RwLock");
    grid.print_details("RwLock");
    grid.print_summary("RwLock");
    plot::throughput(
        &grid,
        |load| format!("{}% writes, {} steps", load.writes / 10, load.work),
        &options.out.join("rwlock.svg"),
    )
}
