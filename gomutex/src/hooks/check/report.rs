//! Findings in words.

use std::fmt;
use std::hash::BuildHasher;
use std::io::Write;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::held::{self, Edge};
use super::lock_state::Checked;
use super::who::{Site, Who};
use crate::hooks::LockId;

/// Of a longer cycle, this many steps are shown.
pub(super) const LONGEST_CYCLE: usize = 16;
/// After this many different reports, no more are printed.
const MAX_REPORTS: usize = 1024;
pub(super) enum Finding {
    LockedTwice {
        first: Site,
    },
    ReadTwice {
        first: Site,
    },
    CrossThreadUnlock {
        locked: Who,
    },
    Moved {
        locked: Option<Who>,
    },
    ReleasedTwice {
        acquired: Option<Site>,
    },
    Inversion {
        closing: Edge,
        earlier: Vec<Edge>,
    },
    /// Each waiter, the lock that it wants, and who is in its way.
    Deadlock {
        circle: Vec<(Who, LockId, Who)>,
    },
}

impl Finding {
    #[cold]
    pub(super) fn panic(&self, event: &Checked<'_>) -> ! {
        panic!("{}", Described(self, event))
    }

    #[cold]
    pub(super) fn report(&self, event: &Checked<'_>) {
        // A second panic would abort, and hide the first.
        if std::env::var_os("GOMUTEX_CHECK").is_some_and(|mode| mode == "panic")
            && !std::thread::panicking()
        {
            self.panic(event);
        }
        if self.is_news(event) {
            let _ = std::io::stderr().write_all(format!("{}\n", Described(self, event)).as_bytes());
        }
    }

    fn is_news(&self, event: &Checked<'_>) -> bool {
        static REPORTED: [AtomicU64; MAX_REPORTS] = [const { AtomicU64::new(0) }; MAX_REPORTS];
        // A guard's release has no line of its own.
        let other_site = match self {
            Self::CrossThreadUnlock { locked } | Self::Moved { locked: Some(locked) } => {
                Some(locked.site)
            }
            Self::ReleasedTwice { acquired } => *acquired,
            Self::Inversion { closing, .. } => Some(closing.0.site),
            _ => None,
        };
        let site = (!matches!(self, Self::Moved { .. })).then(|| event.site());
        let key = foldhash::quality::FixedState::default().hash_one((
            std::mem::discriminant(self),
            site,
            other_site,
        )) | 1;
        let mut claims =
            REPORTED.iter().map(|slot| slot.compare_exchange(0, key, Relaxed, Relaxed));
        claims.find(|claim| claim.is_ok() || *claim == Err(key)).is_some_and(|claim| claim.is_ok())
    }
}

struct Described<'a>(&'a Finding, &'a Checked<'a>);

impl fmt::Display for Described<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(finding, event) = self;
        let (lock, me) = (event.lock(), Who { thread: held::thread(), site: event.site() });
        f.write_str("gomutex: ")?;
        let help = match finding {
            Finding::LockedTwice { first } => {
                writeln!(
                    f,
                    "deadlock: `{lock}` is locked twice by one thread\n  first at {first}\n  again by {me}"
                )?;
                match (lock.shard(), event.is_bare()) {
                    (Some(_), _) => {
                        "two keys may share a shard; take them together with `lock_many`, or one after the other"
                    }
                    (None, true) => {
                        "unlock it first; if another thread is meant to, create the lock with `for_handover`"
                    }
                    (None, false) => {
                        "release it first, or pass the guard down instead of locking again"
                    }
                }
            }
            Finding::ReadTwice { first } => {
                writeln!(
                    f,
                    "second read of `{lock}` on one thread\n  first at {first}\n  again by {me}"
                )?;
                "this deadlocks when a writer arrives in between; pass the first guard down instead"
            }
            Finding::CrossThreadUnlock { locked } => {
                writeln!(
                    f,
                    "`{lock}` is unlocked by a thread that did not lock it\n  locked by {locked}\n  unlocked by {me}"
                )?;
                "unlock on the thread that locked; for a deliberate handover, create a bare lock with `for_handover`"
            }
            Finding::Moved { locked } => {
                writeln!(f, "`{lock}` was moved or copied while it was held")?;
                locked.map_or(Ok(()), |locked| writeln!(f, "  locked by {locked}"))?;
                writeln!(f, "  used at its new address by {me}")?;
                "a copy stays locked when the original is unlocked; share the lock by reference or `Arc`"
            }
            Finding::ReleasedTwice { acquired } => {
                writeln!(f, "a guard of `{lock}` is released twice")?;
                acquired.map_or(Ok(()), |site| writeln!(f, "  acquired at {site}"))?;
                "the guard was copied, by `ptr::read` or the like; forget one of the two"
            }
            Finding::Inversion { closing, earlier } => {
                writeln!(f, "lock-order inversion, which can deadlock")?;
                for (held, taken) in earlier.iter().chain([closing]) {
                    writeln!(
                        f,
                        "  `{}` taken at {}\n    while holding `{}` from {}",
                        taken.lock, taken.site, held.lock, held.site
                    )?;
                }
                "take these locks in one order everywhere"
            }
            Finding::Deadlock { circle } => {
                writeln!(f, "deadlock: threads wait for each other")?;
                for (waiter, lock, obstacle) in circle {
                    writeln!(f, "  {waiter} waits for `{lock}`\n    behind {obstacle}")?;
                }
                "take these locks in one order everywhere, and each only once"
            }
        };
        write!(f, "  help: {help}")
    }
}
