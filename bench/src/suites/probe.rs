//! What the probe costs: the same loads in a plain process and in a profiled one, by turns.

use std::cell::RefCell;
use std::io::{self, BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, ensure};

use super::{THREADS, loads, mutex, sharded};
use crate::grid::{Contender, Grid, geometric_mean};
use crate::harness::{Load, Measurement, Work};
use crate::locks::measure;
use crate::table::{Table, ratio};
use crate::{Options, child, tasks};

/// A name, the percentage of writes, its loads, and how to measure one.
type Subject = (&'static str, u64, &'static [(u32, u32)], fn(Load) -> Measurement);

const READING: &[(u32, u32)] = &[(10, 0), (50, 200), (1000, 1000)];

const SUBJECTS: [Subject; 8] = [
    ("std Mutex", 100, &mutex::WORK, measure::<std::sync::Mutex<u64>>),
    ("std RwLock", 10, READING, measure::<std::sync::RwLock<u64>>),
    ("pl 0.12 Mutex", 100, &mutex::WORK, measure::<parking_lot_012::Mutex<u64>>),
    ("pl 0.13 Mutex", 100, &mutex::WORK, measure::<parking_lot::Mutex<u64>>),
    ("pl 0.13 RwLock", 10, READING, measure::<parking_lot::RwLock<u64>>),
    ("dashmap", 90, &[(0, 0), (0, 200)], sharded::dashmap),
    ("tokio Mutex", 100, &mutex::WORK, tasks::measure::<tokio::sync::Mutex<u64>>),
    ("tokio RwLock", 10, READING, tasks::measure::<tokio::sync::RwLock<u64>>),
];

/// The child's side: answers each line of a subject and a load with its rate.
pub fn serve() -> anyhow::Result<()> {
    for line in io::stdin().lines() {
        let [subject, threads, inside, outside, millis]: [u32; 5] = serde_json::from_str(&line?)?;
        let (_, writes, _, measure) = SUBJECTS[subject as usize];
        let load = Load::new(
            threads as usize,
            Work { inside, outside },
            Duration::from_millis(millis.into()),
        );
        println!("{}", measure(Load { writes: writes * 10, ..load }).rate);
    }
    Ok(())
}

struct Server(Child, BufReader<ChildStdout>);

impl Server {
    fn start(mut command: Command) -> anyhow::Result<Rc<RefCell<Self>>> {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        let answers = BufReader::new(child.stdout.take().context("no pipe")?);
        Ok(Rc::new(RefCell::new(Self(child, answers))))
    }

    fn ask(&mut self, subject: usize, load: Load) -> anyhow::Result<Measurement> {
        let (Work { inside, outside }, millis) = (load.work, load.length.as_millis());
        writeln!(
            self.0.stdin.as_ref().context("no pipe")?,
            "[{subject},{},{inside},{outside},{millis}]",
            load.threads
        )?;
        let mut answer = String::new();
        self.1.read_line(&mut answer)?;
        Ok(Measurement { rate: answer.trim().parse()?, ..Measurement::default() })
    }
}

pub fn run(options: &Options) -> anyhow::Result<()> {
    let plain = Server::start(child::plain(&["--serve"])?)?;
    let mut profiler = child::profiled(options, &options.out.join("probe"), &["--serve"]);
    profiler.stderr(std::fs::File::create(options.out.join("probe.txt"))?);
    let probed = Server::start(profiler)?;
    // Its build must be over before anything is measured.
    let warm_up = Load::new(1, Work { inside: 0, outside: 0 }, Duration::from_millis(1));
    probed
        .borrow_mut()
        .ask(0, warm_up)
        .context("the profiled benchmark did not start; see probe.txt")?;

    let headings = [
        "lock",
        "contended, mean",
        "contended, worst cell",
        "one thread, mean",
        "added to a lock and unlock",
    ];
    let mut summary = Table::new("Probe: share of a plain run's throughput", headings);
    for (subject, (name, _, work, _)) in SUBJECTS.into_iter().enumerate() {
        let through = |server: &Rc<RefCell<Server>>| {
            let server = server.clone();
            move |load| server.borrow_mut().ask(subject, load).expect("the child answers")
        };
        let contenders = vec![
            Contender::peer("plain", through(&plain)),
            Contender::other("probed", through(&probed)),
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
    // Waiting closes a child's input, which ends it.
    [plain, probed].iter().try_for_each(|server| {
        ensure!(server.borrow_mut().0.wait()?.success(), "a child failed; see probe.txt");
        Ok(())
    })
}
