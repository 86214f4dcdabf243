//! Waits that have not ended.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Site;
use super::encoding::nanos;
use crate::text::{Readable, printable};

/// A thread that is asleep on a lock.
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

/// A thread of the profiled program.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Thread {
    /// On Linux, the number that `top` and debuggers show.
    pub id: u32,
    /// On Linux, the first 15 bytes of its name, if it is still alive.
    pub name: Option<String>,
}

/// One sentence, safe to print.
impl fmt::Display for OpenWait {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} has waited {} for {}",
            self.waiter,
            Readable(self.waited),
            printable(&self.lock)
        )?;
        self.shard.map_or(Ok(()), |shard| write!(f, " #{shard}"))?;
        match &self.holder {
            Some(holder) => write!(f, ", held by {holder}"),
            None => write!(f, ", whose holder is not known"),
        }
    }
}

impl fmt::Display for ThreadAt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "thread {}", self.thread.id)?;
        self.thread.name.as_ref().map_or(Ok(()), |name| write!(f, " \"{}\"", printable(name)))?;
        write!(f, " at {}", self.site)
    }
}
