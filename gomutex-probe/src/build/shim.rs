//! The shim's questions and their answers. `shim/main.rs` describes the form.

use std::borrow::Cow;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

pub(super) struct Question<'a> {
    pub(super) is_rustdoc: bool,
    pub(super) folder: &'a Path,
    pub(super) package: &'a str,
    pub(super) version: &'a str,
    pub(super) package_folder: &'a Path,
    /// What each of the earlier answers printed when it failed.
    pub(super) failures: Vec<Cow<'a, str>>,
    pub(super) arguments: Vec<OsString>,
}

impl<'a> Question<'a> {
    pub(super) fn parse(bytes: &'a [u8]) -> Option<Self> {
        let mut words = bytes.strip_suffix(&[0])?.split(|byte| *byte == 0).map(OsStr::from_bytes);
        Some(Self {
            is_rustdoc: words.next()? == "rustdoc",
            folder: words.next()?.as_ref(),
            package: words.next()?.to_str()?,
            version: words.next()?.to_str()?,
            package_folder: words.next()?.as_ref(),
            failures: {
                let count = words.next()?.to_str()?.parse().ok()?;
                words.by_ref().take(count).map(OsStr::to_string_lossy).collect()
            },
            arguments: words.map(Into::into).collect(),
        })
    }
}

pub(super) enum Answer {
    Run(Vec<OsString>),
    /// Run this, and ask again if it fails.
    Try(Vec<OsString>),
    /// Print this, and fail.
    Fail(String),
}

impl Answer {
    pub(super) fn into_bytes(self) -> Vec<u8> {
        let (how, words) = match self {
            Self::Run(command) => ("run", command),
            Self::Try(command) => ("try", command),
            Self::Fail(text) => ("fail", vec![text.into()]),
        };
        let words = [how.into()].into_iter().chain(words);
        words.flat_map(|word: OsString| [word.as_bytes(), &[0]].concat()).collect()
    }
}
