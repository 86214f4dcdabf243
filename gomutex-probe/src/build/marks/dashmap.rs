//! The marks for the lock of dashmap's shards. Before 5.3.4 it had a spin lock, or parking_lot's.

use super::mark::Mark::{Around, Before};
use super::mark::Recipe;

const END_WAIT: &str = "wait.end(true); result";
const READS: &str = "PROBE::attempted(result, PROBE::address(self), PROBE::DASHMAP + PROBE::READ)";
const WRITES: &str =
    "PROBE::attempted(result, PROBE::address(self), PROBE::DASHMAP + PROBE::WRITE)";

pub(super) const RECIPE: Recipe = Recipe {
    package: "dashmap",
    versions: &["5.", "6."],
    files: &[(
        "lock.rs",
        &[
            Around(&["lock_exclusive", "try_lock_exclusive"], "", WRITES),
            Around(&["lock_shared", "try_lock_shared"], "", READS),
            Before(
                &["unlock_exclusive", "unlock_shared"],
                "PROBE::released(PROBE::address(self), PROBE::DASHMAP);",
            ),
            Before(
                &["downgrade"],
                "PROBE::changed(PROBE::address(self), PROBE::DASHMAP + PROBE::READ);",
            ),
            Around(
                &["fn lock_exclusive_slow(&self)"],
                "let wait = PROBE::ThreadWait::begin(PROBE::address(self), PROBE::DASHMAP + PROBE::WRITE);",
                END_WAIT,
            ),
            Around(
                &["fn lock_shared_slow(&self)"],
                "let wait = PROBE::ThreadWait::begin(PROBE::address(self), PROBE::DASHMAP + PROBE::READ);",
                END_WAIT,
            ),
        ],
    )],
    ..Recipe::BLANK
};
