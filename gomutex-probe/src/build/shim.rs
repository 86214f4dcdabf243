//! The shim's questions and their answers. `probe/shim.rs` describes the form.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

#[derive(Clone, Copy)]
pub(super) enum Role {
    Rustc,
    Linker,
}

pub(super) struct Question<'a> {
    pub(super) role: Role,
    pub(super) folder: &'a Path,
    /// What the previous answer printed, if it failed.
    pub(super) failure: Option<String>,
    pub(super) package: &'a str,
    pub(super) version: &'a str,
    pub(super) package_folder: &'a Path,
    pub(super) link: Option<LinkSettings>,
    pub(super) arguments: Vec<OsString>,
}

impl<'a> Question<'a> {
    pub(super) fn parse(bytes: &'a [u8]) -> Option<Self> {
        let mut words = bytes.strip_suffix(&[0])?.split(|byte| *byte == 0).map(OsStr::from_bytes);
        Some(Self {
            role: if words.next()? == "rustc" { Role::Rustc } else { Role::Linker },
            folder: words.next()?.as_ref(),
            failure: Some(words.next()?.to_string_lossy().into_owned())
                .filter(|text| !text.is_empty()),
            package: words.next()?.to_str()?,
            version: words.next()?.to_str()?,
            package_folder: words.next()?.as_ref(),
            link: serde_json::from_slice(words.next()?.as_bytes()).ok(),
            arguments: words.map(Into::into).collect(),
        })
    }
}

/// What the compiler's wrapper passes on to the linker's.
#[derive(serde::Serialize, serde::Deserialize)]
pub(super) struct LinkSettings {
    pub(super) linker: PathBuf,
    pub(super) rustc: PathBuf,
    pub(super) target: Option<String>,
    pub(super) without_lto: bool,
}

#[derive(Default)]
pub(super) struct Answer {
    /// Whether the shim should ask again if the command fails.
    pub(super) has_fallback: bool,
    pub(super) link: Option<LinkSettings>,
    pub(super) command: Vec<OsString>,
}

impl Answer {
    pub(super) fn into_bytes(self) -> Vec<u8> {
        let link = serde_json::to_string(&self.link).unwrap_or_default();
        let head = [if self.has_fallback { "try" } else { "run" }, &link].map(OsString::from);
        head.iter().chain(&self.command).flat_map(|word| [word.as_bytes(), &[0]].concat()).collect()
    }
}
