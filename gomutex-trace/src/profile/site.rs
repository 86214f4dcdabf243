//! Places in a program.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::text::printable;

/// The two ways of looking at a delay. Their totals are equal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum View {
    /// Who held the lock while others waited. Go calls this the mutex profile.
    Holders,
    /// Who waited. Go calls this the block profile.
    Waiters,
}

impl View {
    /// `holders` or `waiters`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Holders => "holders",
            Self::Waiters => "waiters",
        }
    }
}

/// The way in which a lock is acquired.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Mode {
    /// A mutex.
    Lock,
    /// Shared access to a reader-writer lock.
    Read,
    /// An upgradable read.
    Upgradable,
    /// Exclusive access to a reader-writer lock.
    Write,
}

impl Mode {
    /// `lock`, `read`, `upgradable` or `write`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Lock => "lock",
            Self::Read => "read",
            Self::Upgradable => "upgradable",
            Self::Write => "write",
        }
    }
}

/// A line that acquires a lock.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Site {
    /// Relative to the workspace, or for a dependency starting with its name and version.
    pub file: String,
    /// Counted from 1.
    pub line: u32,
    /// How the line acquires.
    pub mode: Mode,
}

impl Site {
    pub(crate) fn frame(&self, function: Option<String>) -> Frame {
        Frame { function, file: Some(self.file.clone()), line: Some(self.line) }
    }
}

/// `file:line`, and then the mode unless it is a mutex's. Safe to print.
impl fmt::Display for Site {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", printable(&self.file), self.line)?;
        if self.mode == Mode::Lock { Ok(()) } else { write!(f, " ({})", self.mode.as_str()) }
    }
}

/// Who waited, or who is charged for a wait.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Party {
    /// A line of the program.
    Site(Site),
    /// Nobody held the lock: the next owner was waking up, or waiting for a processor.
    WakeUp,
    /// A line that is past one of the recorder's limits, or was not known yet.
    Other,
}

impl Party {
    /// The line, if it is one.
    pub fn site(&self) -> Option<&Site> {
        if let Self::Site(site) = self { Some(site) } else { None }
    }

    /// The call path of a party of which no stack was sampled.
    pub(crate) fn frames(&self, function: Option<String>) -> Vec<Frame> {
        vec![match self {
            Self::Site(site) => site.frame(function),
            _ => Frame { function: Some(self.to_string()), file: None, line: None },
        }]
    }
}

/// The site, `[wake-up]` or `[other]`. Safe to print.
impl fmt::Display for Party {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Site(site) => site.fmt(f),
            Self::WakeUp => f.write_str("[wake-up]"),
            Self::Other => f.write_str(super::OTHER),
        }
    }
}

/// One call in a stack, as far as the program's debug information tells.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Frame {
    /// The demangled name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub function: Option<String>,
    /// As in a [`Site`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub file: Option<String>,
    /// Counted from 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub line: Option<u32>,
}

impl Frame {
    pub(crate) fn name(&self) -> &str {
        self.function.as_deref().unwrap_or("[unknown]")
    }
}

/// `function (file:line)`. Safe to print.
impl fmt::Display for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&printable(self.name()))?;
        match (&self.file, self.line) {
            (Some(file), Some(line)) => write!(f, " ({}:{line})", printable(file)),
            (Some(file), None) => write!(f, " ({})", printable(file)),
            (None, _) => Ok(()),
        }
    }
}
