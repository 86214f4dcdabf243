//! What `#[gomutex::profiled_test]` runs. Not a public interface.

mod isolation;

use std::fmt::Write;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::process::{ExitCode, Termination};
use std::time::Duration;
use std::{env, fs, io};

use serde::{Deserialize, Serialize};

use crate::text::{Readable, printable};
use crate::{Profile, Recording, View};

/// A test and its budget.
#[derive(Debug)]
pub struct Test {
    /// The module path and the function's name.
    pub path: &'static str,
    /// The test fails if its threads wait longer than this in total.
    pub max_delay: Option<Duration>,
    /// The test fails if its threads wait more often than this.
    pub max_contentions: Option<u64>,
}

/// How a test went.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Verdict {
    /// It returned, within its budget.
    Passed,
    /// It panicked with this message, within its budget.
    Panicked(String),
    /// It fails for this reason, even if it should panic.
    Failed(String),
}

/// Runs `body` in a process where it is the only test, and leaves its profile.
pub fn run<R: Termination>(test: &Test, body: fn() -> R) -> Verdict {
    let name = test.path.split_once("::").map_or(test.path, |(_, name)| name);
    isolation::alone(name, || record(test, body))
}

fn record<R: Termination>(test: &Test, body: fn() -> R) -> Verdict {
    // The folder is found first, because the test may change the working directory.
    let folder = target_folder()
        .join("mutex-profile/tests")
        .join(test.path.replace("r#", "").replace("::", "/"));
    let recording = Recording::start();
    let outcome = catch_unwind(AssertUnwindSafe(|| body().report()));
    let profile = recording.finish();

    if let Err(error) = write_files(&profile, &folder) {
        return Verdict::Failed(format!(
            "cannot write the profile to {}: {error}",
            folder.display()
        ));
    }
    eprintln!("contention profile: {}", folder.display());
    if !cfg!(feature = "flamegraph") {
        eprintln!(
            "note: for flamegraphs beside the folded stacks, turn on gomutex's feature `flamegraph`"
        );
    }
    match (over_budget(test, &profile), outcome) {
        (Some(excess), _) => Verdict::Failed(format!("{excess}\n{}", worst_lines(&profile))),
        (None, Ok(ExitCode::SUCCESS)) => Verdict::Passed,
        (None, Ok(_)) => Verdict::Failed("the test returned an error".into()),
        (None, Err(panic)) => {
            let text = panic
                .downcast_ref::<String>()
                .map(String::as_str)
                .or(panic.downcast_ref::<&str>().copied());
            Verdict::Panicked(text.unwrap_or("the test panicked").into())
        }
    }
}

fn over_budget(test: &Test, profile: &Profile) -> Option<String> {
    let delay = test.max_delay.filter(|most| profile.delay() > *most).map(|most| {
        format!(
            "threads waited {} for locks, over the max_delay of {}",
            Readable(profile.delay()),
            Readable(most)
        )
    });
    delay.or_else(|| {
        let most = test.max_contentions.filter(|most| profile.contentions() > *most)?;
        Some(format!(
            "threads waited for locks {} times, over the max_contentions of {most}",
            profile.contentions()
        ))
    })
}

fn worst_lines(profile: &Profile) -> String {
    let mut text = String::new();
    for lock in profile.locks().into_iter().take(3) {
        let _ = writeln!(
            text,
            "{}: {} in {} waits",
            printable(lock.name()),
            Readable(lock.delay()),
            lock.contentions()
        );
        for row in lock.blockings().into_iter().take(4) {
            let _ = writeln!(
                text,
                "  {:>8}  held at {}, waited at {}",
                Readable(row.tally.delay),
                row.holder,
                row.waiter
            );
        }
    }
    text
}

fn write_files(profile: &Profile, folder: &Path) -> io::Result<()> {
    fs::create_dir_all(folder)?;
    for view in [View::Holders, View::Waiters] {
        let path = |extension| folder.join(view.as_str()).with_extension(extension);
        profile.write_folded(view, fs::File::create(path("folded"))?)?;
        cfg_select! {
            feature = "flamegraph" => { profile.write_flamegraph(view, fs::File::create(path("svg"))?)?; }
            // A flamegraph left by an earlier build would be mistaken for this run's.
            _ => { let _ = fs::remove_file(path("svg")); }
        }
    }
    profile.write_json(fs::File::create(folder.join("profile.json"))?)
}

/// Finds Cargo's target folder. Tests run from `TARGET/[triple/]profile/deps`, and of the two candidates
/// `TARGET` is the one in which Cargo keeps `.rustc_info.json`.
fn target_folder() -> PathBuf {
    let program = env::current_exe().unwrap_or_default();
    let candidates = program
        .ancestors()
        .skip(3)
        .take(2)
        .filter(|_| program.parent().is_some_and(|deps| deps.ends_with("deps")));
    let folder = candidates
        .clone()
        .find(|folder| folder.join(".rustc_info.json").exists())
        .or(candidates.clone().next());
    std::path::absolute(folder.unwrap_or("target".as_ref())).unwrap_or_default()
}
