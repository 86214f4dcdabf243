//! The suites, and the contenders that several of them share.

mod condvar;
mod fairness;
pub mod gain;
mod mutex;
pub mod probe;
mod rwlock;
mod sharded;

#[cfg(feature = "hooks")]
mod hooks;

use crate::Options;
use crate::grid::Contender;
use crate::harness::{Load, Work};

type Suite = fn(&Options) -> anyhow::Result<()>;

pub const NAMES: [&str; 10] = [
    "mutex",
    "scenarios",
    "fairness",
    "rwlock",
    "condvar",
    "sharded",
    "probe",
    "gain",
    "profiler",
    "check",
];

const PLAIN: &[(&str, Suite)] = &[
    ("mutex", mutex::grid),
    ("scenarios", mutex::scenarios),
    ("fairness", fairness::run),
    ("rwlock", rwlock::run),
    ("condvar", condvar::run),
    ("sharded", sharded::run),
    ("probe", probe::run),
    ("gain", gain::run),
];

/// Features put hooks in every default lock, so a build with them does not measure the plain one.
pub const IN_THIS_BUILD: &[(&str, Suite)] = cfg_select! {
    feature = "hooks" => { [PLAIN, &[("profiler", hooks::profiler), ("check", hooks::check)]][1] }
    _ => { PLAIN }
};

const THREADS: [usize; 6] = [1, 2, 4, 16, 64, 256];

/// Every mutex, each measured by the generic function `$measure`.
macro_rules! mutexes {
    ($measure:ident) => {{
        use gomutex::{MutexWith, policy};
        use $crate::grid::Contender;
        vec![
            Contender::other("gomutex", $measure::<gomutex::Mutex<u64>>),
            Contender::other("itself", $measure::<gomutex::Mutex<u64>>),
            Contender::peer("std", $measure::<std::sync::Mutex<u64>>),
            Contender::peer("pl 0.13", $measure::<parking_lot::Mutex<u64>>),
            Contender::peer("pl 0.12", $measure::<parking_lot_012::Mutex<u64>>),
            Contender::peer("usync", $measure::<usync::Mutex<u64>>),
            Contender::other("policy::Go", $measure::<MutexWith<u64, policy::Go>>),
            Contender::other("Barging", $measure::<MutexWith<u64, policy::Barging>>),
            Contender::other("Handoff", $measure::<MutexWith<u64, policy::Handoff>>),
        ]
    }};
}
use mutexes;

fn go(options: &Options, kind: &'static str) -> Option<Contender> {
    let program = options.go.clone()?;
    Some(Contender::other("Go", move |load| crate::go::measure(&program, kind, load)))
}

/// Each kind of work at each number of threads.
fn loads(options: &Options, work: &[(u32, u32)], threads: &[usize]) -> Vec<(String, Load)> {
    let load = |work: Work, threads| {
        (format!("{work} ×{threads}"), Load::new(threads, work, options.length()))
    };
    let threads = options.threads_or(threads);
    options
        .work_or(work)
        .into_iter()
        .flat_map(|work| threads.iter().map(move |threads| load(work, *threads)))
        .collect()
}
