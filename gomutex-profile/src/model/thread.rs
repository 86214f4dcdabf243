//! The threads of a profiled program.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::site::Site;
use crate::text::printable;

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

impl fmt::Display for ThreadAt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} at {}", self.thread, self.site)
    }
}
