//! Measures several locks on several loads, in interleaved rounds, and summarises the results.

use crate::Options;
use crate::harness::{Load, Measurement};
use crate::table::Table;

pub struct Contender {
    pub name: &'static str,
    /// Whether this lock can be "the best peer". Our own variants and Go's lock cannot.
    pub is_peer: bool,
    pub measure: Box<dyn Fn(Load) -> Measurement>,
}

impl Contender {
    pub fn peer(name: &'static str, measure: impl Fn(Load) -> Measurement + 'static) -> Self {
        Self { name, is_peer: true, measure: Box::new(measure) }
    }

    pub fn other(name: &'static str, measure: impl Fn(Load) -> Measurement + 'static) -> Self {
        Self { is_peer: false, ..Self::peer(name, measure) }
    }
}

/// The results of each contender on each load. The first contender is the one under test.
#[derive(Default)]
pub struct Grid {
    pub contenders: Vec<Contender>,
    pub rows: Vec<Row>,
}

pub struct Row {
    pub label: String,
    pub load: Load,
    /// The medians, one for each contender.
    pub results: Vec<Measurement>,
    /// For each contender, its run in each round.
    runs: Vec<Vec<Measurement>>,
}

impl Row {
    fn new(label: String, load: Load, runs: Vec<Vec<Measurement>>) -> Self {
        Self { label, load, results: runs.iter().map(|runs| medians(runs)).collect(), runs }
    }

    /// The ratio of one contender's `score` to another's, as the median of that ratio in each
    /// round. A virtual machine has fast and slow periods, and two separate medians may come from
    /// different ones.
    pub fn ratio(&self, of: usize, to: usize, score: impl Fn(&Measurement) -> f64) -> f64 {
        median(self.runs[of].iter().zip(&self.runs[to]).map(|(of, to)| score(of) / score(to)))
    }
}

pub fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

pub fn geometric_mean(values: impl Iterator<Item = f64>) -> f64 {
    let (sum, count) =
        values.fold((0.0, 0.0), |(sum, count), value| (sum + value.ln(), count + 1.0));
    (sum / count).exp()
}

impl Grid {
    /// Measures every contender on every load. Each round runs every contender once and starts with
    /// a different one, so that a noisy period affects them all.
    pub fn run(
        options: &Options,
        mut contenders: Vec<Contender>,
        loads: Vec<(String, Load)>,
    ) -> Self {
        let is_unwanted = |one: &mut Contender| {
            !options.peers.is_empty() && options.peers.iter().all(|name| name != one.name)
        };
        for unwanted in contenders.extract_if(1.., is_unwanted) {
            eprintln!("--peers leaves out {:?}", unwanted.name);
        }
        let row = |(label, load)| {
            let mut runs = vec![Vec::new(); contenders.len()];
            for round in 0..options.rounds as usize {
                let turns = (round..).map(|turn| turn % contenders.len()).take(contenders.len());
                let measure = |turn: usize| (turn, (contenders[turn].measure)(load));
                for (turn, run) in options.quiet.run(|| Vec::from_iter(turns.clone().map(measure)))
                {
                    runs[turn].push(run);
                }
            }
            Row::new(label, load, runs)
        };
        let rows = loads.into_iter().map(row).collect();
        Self { contenders, rows }
    }

    /// Adds the rows of a grid that has the same contenders, with `name` before their labels.
    pub fn append(&mut self, name: &str, other: Self) {
        self.contenders = other.contenders;
        let named = |row: Row| Row { label: format!("{name}, {}", row.label), ..row };
        self.rows.extend(other.rows.into_iter().map(named));
    }

    /// Adds waiting times, from one more run of each that reads the clock around every acquisition.
    pub fn with_waits(mut self) -> Self {
        for row in &mut self.rows {
            for (result, contender) in row.results.iter_mut().zip(&self.contenders) {
                let timed = (contender.measure)(Load { timed: true, ..row.load });
                (result.waits, result.rare_wait) = (timed.waits, timed.rare_wait);
            }
        }
        self
    }

    pub fn print(&self, title: &str, cell: impl Fn(&Row, &Measurement) -> String) {
        self.print_columns(title, |row, column| cell(row, &row.results[column]));
    }

    /// Prints the ratio of the first contender's `score` to each contender's.
    pub fn print_ratios(&self, title: &str, score: impl Fn(&Measurement) -> f64) {
        self.print_columns(title, |row, column| crate::table::ratio(row.ratio(0, column, &score)));
    }

    pub fn print_columns(&self, title: &str, cell: impl Fn(&Row, usize) -> String) {
        let mut table = Table::new(
            title,
            ["load"].into_iter().chain(self.contenders.iter().map(|contender| contender.name)),
        );
        for row in &self.rows {
            table.row(
                [row.label.clone()]
                    .into_iter()
                    .chain((0..self.contenders.len()).map(|column| cell(row, column))),
            );
        }
        table.print();
    }

    pub fn print_rates(&self, subject: &str) {
        self.print(&format!("{subject}: million operations a second"), |_, result| {
            crate::table::figure(result.rate / 1e6)
        });
    }

    pub fn print_details(&self, subject: &str) {
        use crate::table::{figure, time};
        self.print(&format!("{subject}: processor time for each operation, in ns"), |_, result| {
            figure(result.cpu)
        });
        self.print(&format!("{subject}: median / p99 / longest wait"), |_, result| {
            result.waits.map(time).join(" / ")
        });
        self.print(&format!("{subject}: least / most operations of any thread"), |_, result| {
            format!("{:.0} / {:.0}", result.least, result.most)
        });
    }

    /// Compares each contender's `score` on the chosen rows with the peers'. The geometric mean is
    /// against the peer that is best over all those rows, and the worst row is against the best
    /// peer in that row.
    pub fn against_best_peer(
        &self,
        chosen: impl Fn(&Load) -> bool,
        score: impl Fn(&Measurement) -> f64,
    ) -> Vec<(f64, f64)> {
        let columns = || 0..self.contenders.len();
        let against = |column: usize, peer: usize| {
            let rows = self.rows.iter().filter(|row| chosen(&row.load));
            let ratios: Vec<_> = rows.map(|row| row.ratio(column, peer, &score)).collect();
            (geometric_mean(ratios.iter().copied()), ratios.into_iter().fold(f64::NAN, f64::min))
        };
        let least = |column| {
            let peers = columns().filter(|peer| self.contenders[*peer].is_peer);
            peers
                .map(|peer| against(column, peer))
                .fold((f64::NAN, f64::NAN), |a, b| (a.0.min(b.0), a.1.min(b.1)))
        };
        columns().map(least).collect()
    }

    pub fn print_summary(&self, subject: &str) {
        let contended = |load: &Load| load.threads > 1;
        let throughput = self.against_best_peer(contended, |result| result.rate);
        let alone = self.against_best_peer(|load| load.threads == 1, |result| result.rate);
        let thrift = self.against_best_peer(contended, |result| 1.0 / result.cpu);
        let headings = [
            "lock",
            "contended, mean",
            "contended, worst cell",
            "one thread, mean",
            "one thread, worst",
            "processor time, mean",
            "processor time, worst",
        ];
        let mut table = Table::new(&format!("{subject}: against the best peer"), headings);
        for (column, contender) in self.contenders.iter().enumerate() {
            let ratios = [
                throughput[column].0,
                throughput[column].1,
                alone[column].0,
                alone[column].1,
                1.0 / thrift[column].0,
                1.0 / thrift[column].1,
            ];
            table.row(
                [contender.name.to_owned()].into_iter().chain(ratios.map(crate::table::ratio)),
            );
        }
        table.print();
    }
}

fn medians(runs: &[Measurement]) -> Measurement {
    let of = |field: &dyn Fn(&Measurement) -> f64| median(runs.iter().map(field));
    Measurement {
        rate: of(&|run| run.rate),
        cpu: of(&|run| run.cpu),
        least: of(&|run| run.least),
        most: of(&|run| run.most),
        rare_wait: of(&|run| run.rare_wait),
        waits: [0, 1, 2].map(|percentile| of(&|run| run.waits[percentile])),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::harness::Work;

    #[test]
    fn a_slow_spell_that_ends_within_a_round_favours_nobody() {
        let runs = |rates: [f64; 5]| rates.map(|rate| Measurement { rate, ..Default::default() });
        let (ours, peer) = (runs([1.0, 1.0, 1.0, 2.0, 2.0]), runs([1.0, 1.0, 2.0, 2.0, 2.0]));
        let load = Load::new(2, Work { inside: 0, outside: 0 }, Default::default());
        let row = Row::new(String::new(), load, vec![ours.into(), peer.into()]);
        let contenders = [Contender::other, Contender::peer];
        let contenders = contenders.map(|new| new("", (|_| unreachable!()) as fn(_) -> _)).into();
        let grid = Grid { contenders, rows: vec![row] };
        assert_eq!(grid.against_best_peer(|_| true, |run| run.rate)[0], (1.0, 1.0));
    }
}
