//! The mutexes.

use gomutex::MutexWith;
use gomutex::policy::Spinning;

use super::{THREADS, go, loads, mutexes};
use crate::grid::{Contender, Grid, Row, geometric_mean};
use crate::harness::{Load, Measurement, Work};
use crate::locks::{Lock, measure};
use crate::table::{Table, ratio};
use crate::{Options, harness, plot};

/// From an empty critical section to one of about 5 µs, with and without work outside it.
pub const WORK: [(u32, u32); 8] =
    [(0, 0), (0, 200), (50, 0), (50, 200), (500, 0), (500, 500), (4000, 0), (4000, 8000)];

fn run(options: &Options, loads: Vec<(String, Load)>) -> Grid {
    Grid::run(options, mutexes!(measure).into_iter().chain(go(options, "mutex")).collect(), loads)
}

pub fn grid(options: &Options) -> anyhow::Result<()> {
    let grid = run(options, loads(options, &WORK, &THREADS)).with_waits();
    grid.print_rates("Mutex");
    grid.print_ratios("Mutex: gomutex's throughput, as a multiple of each lock's", |run| run.rate);
    grid.print_details("Mutex");
    print_share_of_limit(&grid);
    grid.print_summary("Mutex");
    plot::throughput(
        &grid,
        |load| format!("{} steps inside/outside", load.work),
        &options.out.join("mutex.svg"),
    )
}

/// Holds of about 15, 35, 90 and 180 µs, with half as much outside, and two other ratios.
pub fn long_holds(options: &Options) -> anyhow::Result<()> {
    let work = [14_000, 30_000, 80_000, 160_000].map(|inside| (inside, inside / 2));
    let work = [&work[..], &[(30_000, 0), (30_000, 60_000)]].concat();
    let mut contenders = mutexes!(peers: measure of u64);
    contenders.push(Contender::other("Spinning", measure::<MutexWith<u64, Spinning>>));
    let grid = Grid::run(options, contenders, loads(options, &work, &[2, 4, 16])).with_waits();
    grid.print_details("Long holds");
    grid.print("Long holds: cores kept busy", |_, result| ratio(result.cpu * result.rate / 1e9));
    print_share_of_limit(&grid);
    grid.print_summary("Long holds");
    Ok(())
}

/// Prints throughput as a share of its limit. No lock can be faster than all cores working in
/// parallel, or than the critical sections running back to back.
fn print_share_of_limit(grid: &Grid) {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let limit = |row: &Row| {
        let alone = |work| {
            let rate =
                |_| measure::<std::sync::Mutex<u64>>(Load::new(1, work, row.load.length / 4)).rate;
            (0..3).map(rate).fold(0.0, f64::max)
        };
        (cores.min(row.load.threads) as f64 * alone(row.load.work))
            .min(alone(Work { outside: 0, ..row.load.work }))
    };
    let rows: Vec<_> =
        grid.rows.iter().filter(|row| row.load.threads > 1).map(|row| (row, limit(row))).collect();
    let mut table = Table::new(
        "Mutex: share of the limit",
        ["load"].into_iter().chain(grid.contenders.iter().map(|one| one.name)),
    );
    for (row, limit) in &rows {
        table.row(
            [row.label.clone()]
                .into_iter()
                .chain(row.results.iter().map(|result| ratio(result.rate / limit))),
        );
    }
    let mean = |column: usize| {
        ratio(geometric_mean(rows.iter().map(|(row, limit)| row.results[column].rate / limit)))
    };
    table.row(["mean".into()].into_iter().chain((0..grid.contenders.len()).map(mean)));
    table.print();
}

/// Measures many locks with little contention, a busy lock just after a stall, and data that has to
/// move between cores.
pub fn scenarios(options: &Options) -> anyhow::Result<()> {
    let variants = |(label, load): (String, Load)| {
        [
            (format!("{label}, 1024 locks"), Load { locks: 1024, ..load }),
            (format!("{label}, 4 locks"), Load { locks: 4, ..load }),
            (format!("{label}, no stall"), load),
            (format!("{label}, after a stall"), Load { stall: true, ..load }),
        ]
    };
    let grid = run(
        options,
        loads(options, &[(50, 200)], &[2, 16, 256]).into_iter().flat_map(variants).collect(),
    )
    .with_waits();
    grid.print_rates("Scenarios");
    grid.print_details("Scenarios");
    grid.print_summary("Scenarios");

    let grid = Grid::run(
        options,
        mutexes!(with_table),
        loads(options, &[(2, 100), (8, 400), (8, 2000)], &[2, 3, 8, 100]),
    );
    grid.print_rates("A table behind the lock, as cache lines written/steps outside");
    grid.print_summary("A table behind the lock");
    Ok(())
}

/// Each critical section writes `inside` random cache lines of a shared table.
fn with_table<L: Lock>(load: Load) -> Measurement {
    use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

    const LINES: u64 = 64;
    let lock = harness::Alone(L::new());
    let table: Vec<harness::Alone<AtomicU64>> = (0..LINES).map(|_| Default::default()).collect();
    let operation = |worker: &mut harness::Worker| {
        lock.0.write(|_| {
            for _ in 0..load.work.inside {
                let cell = &table[worker.random(LINES) as usize].0;
                cell.store(cell.load(Relaxed) + 1, Relaxed);
                worker.updates += 1;
            }
        });
    };
    let (measurement, updates) = harness::run(load, operation, || {});
    assert_eq!(
        table.iter().map(|cell| cell.0.load(Relaxed)).sum::<u64>(),
        updates,
        "an update was lost"
    );
    measurement
}
