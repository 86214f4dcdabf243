//! Turns the outcome of a `#[profiled_test]` into what the test harness expects.

use std::process::Termination;
use std::time::Duration;

/// A test, as its attribute describes it.
#[derive(Debug)]
pub struct ProfiledTest {
    /// The module path and the function's name.
    pub path: &'static str,
    /// Whether the test has `#[should_panic]`.
    pub should_panic: bool,
    /// The test fails if its threads together wait longer than this.
    pub max_delay: Option<Duration>,
    /// The test fails if more acquisitions than this have to wait.
    pub max_contentions: Option<u64>,
}

impl ProfiledTest {
    /// Runs the test.
    #[track_caller]
    pub fn run<R: Termination>(self, body: fn() -> R) {
        cfg_select! {
            feature = "trace" => {
                use gomutex_trace::testing::{Test, Verdict, run};

                let Self { path, max_delay, max_contentions, .. } = self;
                match run(&Test { path, max_delay, max_contentions }, body) {
                    Verdict::Passed => {}
                    // The panic has been shown already.
                    Verdict::Panicked(message) => std::panic::resume_unwind(Box::new(message)),
                    Verdict::Failed(reason) => self.fail(&reason),
                }
            }
            _ => {
                let _ = body;
                self.fail(
                    "a profiled test records nothing without gomutex's feature `trace`, or `flamegraph`, which \
                     includes it; add `features = [\"flamegraph\"]` to gomutex under [dev-dependencies]",
                );
            }
        }
    }

    /// Fails the test. A `#[should_panic]` test is failed by returning without a panic.
    #[track_caller]
    fn fail(&self, reason: &str) {
        assert!(self.should_panic, "{reason}");
        eprintln!("{reason}");
    }
}
