//! What the probe costs: the same loads in a plain process and in a profiled one, by turns.

use anyhow::Context;

use super::remote::{LOCKS, Remote};
use super::{THREADS, loads};
use crate::grid::{Contender, Grid, geometric_mean};
use crate::table::{Table, ratio};
use crate::{Options, child};

pub fn run(options: &Options) -> anyhow::Result<()> {
    let plain = Remote::start(child::plain(&["--serve"])?)?;
    let mut profiler = child::profiled(options, &options.out.join("probe"), &["--serve"]);
    profiler.stderr(std::fs::File::create(options.out.join("probe.txt"))?);
    let probed = Remote::start(profiler).context("see probe.txt")?;

    let headings = [
        "lock",
        "contended, mean",
        "contended, worst cell",
        "one thread, mean",
        "added to a lock and unlock",
    ];
    let mut summary = Table::new("Probe: share of a plain run's throughput", headings);
    for (name, _, work, _) in LOCKS {
        let contenders = vec![
            Contender::peer("plain", plain.measure(name)),
            Contender::other("probed", probed.measure(name)),
        ];
        let grid = Grid::run(options, contenders, loads(options, work, &THREADS));
        grid.print_rates(&format!("Probe, {name}"));
        let shares = |is_contended: bool| {
            let rows = grid.rows.iter().filter(move |row| (row.load.threads > 1) == is_contended);
            rows.map(|row| row.ratio(1, 0, |run| run.rate))
        };
        let figures = [
            geometric_mean(shares(true)),
            shares(true).fold(f64::NAN, f64::min),
            geometric_mean(shares(false)),
        ];
        // The first load on one thread has the least work beside the lock.
        let bare = grid.rows.iter().find(|row| row.load.threads == 1);
        let added = bare.map(|row| {
            let plain = 1e9 / row.results[0].rate;
            format!("{:.1} ns", plain * (row.ratio(0, 1, |run| run.rate) - 1.0))
        });
        summary.row(
            [name.to_owned()]
                .into_iter()
                .chain(figures.map(ratio))
                .chain([added.unwrap_or("–".into())]),
        );
    }
    summary.print();
    plain.end().and(probed.end())
}
