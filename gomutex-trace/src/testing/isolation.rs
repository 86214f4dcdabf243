//! Gives a test a process of its own.
//!
//! A thread cannot tell which test started it, so within one process there is no way to keep
//! neighbours' contention apart. The test's binary is run again for that one test.

use std::env;
use std::io::{self, Write};
use std::process::{Command, Stdio};

use super::Verdict;

/// This variable is set, to the test's name, in the child process that is to run the test.
const CHILD: &str = "GOMUTEX_PROFILED_TEST";
/// The child prints this before the test's own output, and again before the verdict.
const MARK: &str = "\n\u{1e}gomutex\u{1e}";

pub(super) fn alone(name: &str, run: impl FnOnce() -> Verdict) -> Verdict {
    if env::var_os("NEXTEST_EXECUTION_MODE").is_some_and(|mode| mode == "process-per-test") {
        return run();
    }
    if env::var_os(CHILD).is_some_and(|chosen| chosen == name) {
        print!("{MARK}");
        let verdict = serde_json::to_string(&run()).unwrap_or_default();
        println!("{MARK}{verdict}");
        let _ = io::stdout().flush();
        std::process::exit(0);
    }
    in_child(name).unwrap_or_else(|error| {
        Verdict::Failed(format!("cannot run the test in a process of its own: {error}"))
    })
}

fn in_child(name: &str) -> io::Result<Verdict> {
    let output = Command::new(env::current_exe()?)
        .args([name, "--exact", "--include-ignored", "--nocapture"])
        .env(CHILD, name)
        .stdin(Stdio::null())
        .output()?;
    let stdout = String::from_utf8_lossy(&output.stdout);
    let mut parts = stdout.split(MARK).skip(1);
    // The output goes through `print!` and `eprint!`, so that the test harness captures it as usual.
    print!("{}", parts.next().unwrap_or(&stdout));
    eprint!("{}", String::from_utf8_lossy(&output.stderr));
    let verdict = parts.next().and_then(|rest| serde_json::from_str(rest.lines().next()?).ok());
    verdict.ok_or_else(|| {
        io::Error::other(format!("it ended before the test did ({})", output.status))
    })
}
