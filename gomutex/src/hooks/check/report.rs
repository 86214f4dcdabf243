//! The checks' findings, and the messages that describe them.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::io::Write;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::callers::callers;
use super::held::{self, Held};
use super::lock_state::Checked;
use super::who::{Site, Who};
use crate::hooks::watcher::panic_after_wait;
use crate::hooks::{LockId, Mode};

/// A message shows at most this many steps of a cycle.
pub(super) const LONGEST_CYCLE: usize = 16;
/// After this many different reports, no more are printed.
const MAX_REPORTS: usize = 1024;

/// The call on a lock that led to a finding.
pub(super) struct Call {
    pub(super) lock: LockId,
    pub(super) site: Site,
    pub(super) mode: Mode,
    pub(super) is_bare: bool,
}

impl From<&Checked<'_>> for Call {
    fn from(event: &Checked<'_>) -> Self {
        Self {
            lock: *event.lock(),
            site: event.site(),
            mode: event.mode(),
            is_bare: event.is_bare(),
        }
    }
}

impl From<Held> for Call {
    fn from(Held { lock, site, mode, .. }: Held) -> Self {
        Self { lock, site, mode, is_bare: false }
    }
}

/// A lock that was held, and one that was taken meanwhile.
type Edge = (Held, Held);

pub(super) enum Finding {
    LockedTwice {
        first: Site,
    },
    ReadTwice {
        first: Site,
    },
    TwoKeys {
        first: Site,
    },
    Stuck {
        holder: Option<Who>,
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
    /// `circle` has each waiter, the lock that it wants, and the thread that keeps it waiting.
    Deadlock {
        circle: Vec<(Who, LockId, Who)>,
    },
}

impl Finding {
    #[cold]
    #[track_caller]
    pub(super) fn panic(&self, call: &Call) -> ! {
        panic!("{}", Described(self, call))
    }

    /// Panics once the wait has been given up. A panic in the middle of a wait could not name the
    /// program's own line.
    #[cold]
    pub(super) fn panic_after_wait(&self, call: &Call) -> ! {
        panic_after_wait(Described(self, call).to_string())
    }

    #[cold]
    #[track_caller]
    pub(super) fn report(&self, call: &Call) {
        // A second panic would abort, and hide the first.
        if std::env::var_os("GOMUTEX_CHECK").is_some_and(|mode| mode == "panic")
            && !std::thread::panicking()
        {
            self.panic(call);
        }
        self.print(call);
    }

    pub(super) fn print(&self, call: &Call) {
        if self.is_first_report(call) {
            let _ = std::io::stderr().write_all(format!("{}\n", Described(self, call)).as_bytes());
        }
    }

    /// Where this thread took the lock that the finding says it holds.
    fn first_site(&self) -> Option<Site> {
        match self {
            Self::LockedTwice { first } | Self::ReadTwice { first } | Self::TwoKeys { first } => {
                Some(first)
            }
            Self::Inversion { closing, .. } => Some(closing.0.site),
            _ => None,
        }
    }

    fn is_first_report(&self, call: &Call) -> bool {
        static REPORTED: [AtomicU64; MAX_REPORTS] = [const { AtomicU64::new(0) }; MAX_REPORTS];
        // A guard's release has no line of its own, so such findings are told apart by the line
        // that acquired.
        let other_site = match self {
            Self::CrossThreadUnlock { locked } | Self::Moved { locked: Some(locked) } => {
                Some(locked.site)
            }
            Self::ReleasedTwice { acquired } => *acquired,
            _ => None,
        };
        // Two threads may each close the same cycle, from its two ends.
        let cycle =
            match self {
                Self::Inversion { closing, earlier } => {
                    let edges = earlier.iter().chain([closing]);
                    Some(edges.fold(0, |all, (held, taken)| {
                        hash((held.site, taken.site)).wrapping_add(all)
                    }))
                }
                _ => None,
            };
        // When a helper function takes the locks, all lines are the same, and only the locks tell
        // two findings apart.
        let lock = (self.first_site() == Some(call.site))
            .then(|| (call.lock.name(), call.lock.created_at()));
        let site = (cycle.is_none() && !matches!(self, Self::Moved { .. })).then_some(call.site);
        let key = hash((std::mem::discriminant(self), site, other_site, cycle, lock)) | 1;
        let mut claims =
            REPORTED.iter().map(|slot| slot.compare_exchange(0, key, Relaxed, Relaxed));
        claims.find(|claim| claim.is_ok() || *claim == Err(key)).is_some_and(|claim| claim.is_ok())
    }
}

fn hash(value: impl Hash) -> u64 {
    foldhash::quality::FixedState::default().hash_one(value)
}

struct Described<'a>(&'a Finding, &'a Call);

impl fmt::Display for Described<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(finding, call) = self;
        let (lock, me) = (call.lock, Who { thread: held::thread(), site: call.site });
        let together = match (call.mode, finding) {
            (Mode::Lock, _) => {
                "two keys may share a shard; take them together with `lock_many`, or one after the other"
            }
            (Mode::Read, Finding::ReadTwice { .. }) => {
                "two keys may share a shard; take them together with `read_many`, or one after the other"
            }
            _ => {
                "two keys may share a shard; take them together with `write_many` or `read_many`, or one after the other"
            }
        };
        f.write_str("gomutex: ")?;
        let help = match finding {
            Finding::LockedTwice { first } => {
                writeln!(
                    f,
                    "deadlock: `{lock}` is locked twice by one thread\n  first at {first}\n  again by {me}"
                )?;
                match (lock.shard(), call.is_bare) {
                    (Some(_), _) => together,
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
                match lock.shard() {
                    Some(_) => together,
                    None => {
                        "this deadlocks when a writer arrives in between; pass the first guard down instead"
                    }
                }
            }
            Finding::TwoKeys { first } => {
                writeln!(f, "a second key is taken while `{lock}` is held, which can deadlock")?;
                writeln!(f, "  first at {first}\n  again by {me}")?;
                together
            }
            Finding::Stuck { holder } => {
                writeln!(f, "a wait for `{lock}` seems stuck\n  wanted by {me}")?;
                for held in held::iter() {
                    writeln!(f, "    while holding `{}` from {}", held.lock, held.site)?;
                }
                holder.map_or(Ok(()), |holder| writeln!(f, "  held by {holder}"))?;
                "see whether the holder joins a thread, or waits on a `Condvar` or a channel, before it releases this lock"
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
        if finding.first_site() == Some(call.site) {
            for caller in callers() {
                writeln!(f, "    in {caller}")?;
            }
            writeln!(
                f,
                "  note: with `#[track_caller]` on a helper, these lines are its callers'"
            )?;
        }
        write!(f, "  help: {help}")
    }
}
