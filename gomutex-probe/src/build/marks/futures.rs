//! The marks for the mutex of futures-util, which is known by the address of its state.
//!
//! Every guard, mapped or owned, is released by `unlock`.

use super::mark::Mark::{Around, Before, CallUnmarked, Replace};
use super::mark::{Functions, Recipe};

const POLLS: Functions = &["for MutexLockFuture / poll", "for OwnedMutexLockFuture / poll"];

pub(super) const RECIPE: Recipe = Recipe {
    package: "futures-util",
    versions: &["0.3."],
    features: &["std"],
    files: &[(
        "lock/mutex.rs",
        &[
            Around(
                &["try_lock", "try_lock_owned"],
                "",
                "PROBE::attempted(result, PROBE::address(&self.state), PROBE::FUTURES + PROBE::LOCK)",
            ),
            Before(&["unlock"], "PROBE::released(PROBE::address(&self.state), PROBE::FUTURES);"),
            Replace(&["wait_key: usize,\n"], "gomutex_wait: PROBE::TaskWait, @"),
            Replace(&["wait_key: WAIT_KEY_NONE"], "gomutex_wait: PROBE::TaskWait::new(), @"),
            CallUnmarked(POLLS, "try_lock"),
            CallUnmarked(POLLS, "try_lock_owned"),
            Around(
                POLLS,
                "let address = self.mutex.as_ref().map_or(0, |mutex| PROBE::address(&mutex.state));",
                "if result.is_ready() { self.gomutex_wait.end(true); \
                 PROBE::acquired(address, PROBE::FUTURES + PROBE::LOCK) } \
                 else { self.gomutex_wait.pending(address, PROBE::FUTURES + PROBE::LOCK) } result",
            ),
            // The owned future's `poll` must leave `self` for the mark that follows it.
            Replace(&["fn poll(self:"], "fn poll(mut self:"),
            Replace(&["self.get_mut();"], "&mut *self;"),
        ],
    )],
    ..Recipe::BLANK
};
