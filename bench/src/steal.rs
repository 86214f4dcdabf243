//! Measures steal time, which a hypervisor gave to other machines. More than a few percent of it
//! spoils a run, above all its waiting times.

use std::cell::Cell;

/// A round is run at most this often in search of one with little steal time.
const TRIES: usize = 8;

/// Linux's count of ticks on all processors.
#[derive(Clone, Copy, Default)]
struct Ticks {
    stolen: u64,
    all: u64,
}

impl Ticks {
    fn now() -> Option<Self> {
        let text = std::fs::read_to_string("/proc/stat").ok()?;
        // The eighth number is the steal time. The numbers after it are already counted in earlier
        // ones.
        let numbers = text.split_whitespace().skip(1).take(8);
        let ticks: Vec<u64> = numbers.map(str::parse).collect::<Result<_, _>>().ok()?;
        Some(Self { stolen: *ticks.get(7)?, all: ticks.iter().sum() })
    }

    fn since(self, earlier: Self) -> Self {
        let stolen = self.stolen.saturating_sub(earlier.stolen);
        Self { stolen, all: self.all.saturating_sub(earlier.all) }
    }

    fn percent_stolen(self) -> f64 {
        100.0 * self.stolen as f64 / self.all.max(1) as f64
    }
}

/// Runs rounds, and keeps count of what was stolen from them.
#[derive(Default, clap::Args)]
pub struct Rounds {
    /// Repeat a round, up to 8 times, from which a hypervisor took more than this
    #[arg(long, value_name = "PERCENT")]
    most_stolen: Option<u8>,
    #[arg(skip)]
    kept: Cell<Ticks>,
    #[arg(skip)]
    discarded: Cell<usize>,
}

impl Rounds {
    /// Returns the result of the first run with little steal time, or else of the run with least.
    /// The choice never depends on the result itself.
    pub fn run<R>(&self, mut round: impl FnMut() -> R) -> R {
        self.choose(|| {
            let (before, result) = (Ticks::now(), round());
            let ticks = before.zip(Ticks::now()).map(|(before, after)| after.since(before));
            (ticks.unwrap_or_default(), result)
        })
    }

    fn choose<R>(&self, mut round: impl FnMut() -> (Ticks, R)) -> R {
        let (mut ticks, mut result) = round();
        for _ in 1..TRIES {
            if self.most_stolen.is_none_or(|most| ticks.percent_stolen() <= most.into()) {
                break;
            }
            self.discarded.update(|discarded| discarded + 1);
            let next = round();
            if next.0.percent_stolen() < ticks.percent_stolen() {
                (ticks, result) = next;
            }
        }
        self.kept
            .update(|kept| Ticks { stolen: kept.stolen + ticks.stolen, all: kept.all + ticks.all });
        result
    }

    /// Prints how much time was stolen from the rounds since the last report.
    pub fn report(&self, suite: &str) {
        let (kept, discarded) = (self.kept.take(), self.discarded.take());
        if kept.all > 0 {
            println!(
                "\nA hypervisor took {:.1}% of the processors' time in the rounds of `{suite}`. \
                 {discarded} more were discarded.",
                kept.percent_stolen()
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_quiet_round_counts_or_else_the_quietest() {
        let chosen = |most_stolen, stolen: &[u64]| {
            let mut runs = stolen.iter().map(|&stolen| (Ticks { stolen, all: 100 }, stolen));
            Rounds { most_stolen, ..Rounds::default() }.choose(|| runs.next().unwrap())
        };
        assert_eq!(chosen(None, &[30, 0]), 30);
        assert_eq!(chosen(Some(5), &[30, 5, 0]), 5);
        assert_eq!(chosen(Some(5), &[30, 20, 9, 40, 30, 20, 10, 10, 0]), 9);
    }
}
