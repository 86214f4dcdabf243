//! Asking Cargo about the project.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, ensure};
use cargo_metadata::Metadata;

/// The Cargo that started us, or else the one on the path.
pub(crate) fn cargo() -> Command {
    Command::new(std::env::var_os("CARGO").unwrap_or("cargo".into()))
}

pub(crate) fn metadata(flags: &[OsString]) -> anyhow::Result<Metadata> {
    let mut command = cargo();
    command.args(["metadata", "--format-version=1"]).args(flags).stdin(Stdio::null());
    let output = command.output().context("cannot run cargo")?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "Cargo cannot read the project:\n{}", complaint.trim_end());
    serde_json::from_slice(&output.stdout)
        .context("cannot understand the output of `cargo metadata`")
}

/// Likewise for a build. Cargo fetches every package that it lists, and a build needs neither other
/// platforms' nor, for `run`, the tests'. So if those cannot be had, this does with fewer.
pub(crate) fn metadata_for_build(
    flags: &[OsString],
    targets: &[String],
) -> anyhow::Result<Metadata> {
    let filters = targets.iter().map(|target| format!("--filter-platform={target}").into());
    metadata(&Vec::from_iter(flags.iter().cloned().chain(filters)))
        .or_else(|error| metadata(&[flags, &["--no-deps".into()]].concat()).map_err(|_| error))
}

/// Where a report finds sources, and where it goes by default.
pub(crate) struct Folders {
    pub(crate) sources: PathBuf,
    pub(crate) out: PathBuf,
}

impl Folders {
    pub(crate) fn new(sources: PathBuf, target: PathBuf, out: Option<PathBuf>) -> Self {
        Self { sources, out: out.unwrap_or(target.join("mutex-profile")) }
    }

    /// Those of the surrounding workspace, or else the current folder.
    pub(crate) fn here(out: Option<PathBuf>) -> Self {
        match metadata(&["--no-deps".into()]) {
            Ok(metadata) => {
                Self::new(metadata.workspace_root.into(), metadata.target_directory.into(), out)
            }
            Err(_) => Self::new(".".into(), PathBuf::new(), out),
        }
    }
}
