//! The tasks that stand for `cargo gomutex`, built from this checkout.

use std::ffi::OsString;
use std::process::{Command, ExitCode};

use anyhow::Context;

use crate::shell;

/// Runs the command in the current folder. The first of `arguments` names its subcommand.
pub fn run<'a>(arguments: impl IntoIterator<Item = &'a OsString>) -> anyhow::Result<ExitCode> {
    let mut cargo = shell::cargo("run --quiet --package cargo-gomutex --manifest-path");
    cargo.arg(shell::root().join("Cargo.toml")).arg("--").args(arguments);
    hand_over(cargo.current_dir(".")).context("cannot run Cargo")
}

/// The command takes this process's place, so that signals reach it and its exit status is ours.
#[cfg(unix)]
fn hand_over(command: &mut Command) -> std::io::Result<ExitCode> {
    Err(std::os::unix::process::CommandExt::exec(command))
}

#[cfg(not(unix))]
fn hand_over(command: &mut Command) -> std::io::Result<ExitCode> {
    let code = command.status()?.code().and_then(|code| u8::try_from(code).ok());
    Ok(code.map_or(ExitCode::FAILURE, ExitCode::from))
}
