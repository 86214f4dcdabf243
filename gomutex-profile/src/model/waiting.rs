//! Waits that have not ended.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::encoding::nanos;
use super::site::{Frame, Site};
use crate::text::{Readable, printable};

/// A thread that is asleep on a lock, or a task that waits for one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct OpenWait {
    /// The lock's name.
    pub lock: String,
    /// Its shard, if it has shards.
    pub shard: Option<u32>,
    /// How long the wait has lasted.
    #[serde(rename = "waited_ns", with = "nanos")]
    pub waited: Duration,
    /// Who waits.
    pub waiter: ThreadAt,
    /// Who holds the lock. Of several readers this is the first; `None` once that one has left, or
    /// if the lock is between two holders.
    pub holder: Option<ThreadAt>,
    /// Whether the waiter is a task. Its thread is then the one on which the wait began.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub task: bool,
    /// The waiter's stack, outermost first. Empty for gomutex's locks.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub frames: Vec<Frame>,
}

impl OpenWait {
    #[doc(hidden)]
    pub fn new(lock: String, waited: Duration, thread: Thread, site: Site) -> Self {
        let waiter = ThreadAt { thread, site };
        Self { lock, shard: None, waited, waiter, holder: None, task: false, frames: Vec::new() }
    }

    /// Whether the wait has lasted 100 ms. A busy program has shorter waits open at any moment.
    pub fn is_stuck(&self) -> bool {
        self.waited >= Duration::from_millis(100)
    }
}

/// A thread, and the line at which it asked for a lock.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ThreadAt {
    /// The thread.
    pub thread: Thread,
    /// The line.
    pub site: Site,
}

impl ThreadAt {
    #[doc(hidden)]
    pub fn new(thread: Thread, site: Site) -> Self {
        Self { thread, site }
    }
}

/// A thread of the profiled program.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Thread {
    /// On Linux, the number that `top` and debuggers show.
    pub id: u32,
    /// On Linux, the first 15 bytes of its name, if it is still alive.
    pub name: Option<String>,
}

impl Thread {
    #[doc(hidden)]
    pub fn new(id: u32, name: Option<String>) -> Self {
        Self { id, name }
    }
}

/// `thread 12 "worker"`, safe to print.
impl fmt::Display for Thread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "thread {}", self.id)?;
        self.name.as_ref().map_or(Ok(()), |name| write!(f, " \"{}\"", printable(name)))
    }
}

/// One sentence, safe to print.
impl fmt::Display for OpenWait {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.task {
            write!(f, "a task at {}", self.waiter.site)?
        } else {
            self.waiter.fmt(f)?
        }
        write!(f, " has waited {} for {}", Readable(self.waited), printable(&self.lock))?;
        self.shard.map_or(Ok(()), |shard| write!(f, " #{shard}"))?;
        match &self.holder {
            Some(holder) => write!(f, ", held by {holder}"),
            None => write!(f, ", whose holder is not known"),
        }
    }
}

impl fmt::Display for ThreadAt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} at {}", self.thread, self.site)
    }
}
