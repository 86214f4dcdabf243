//! Starts this program as a child process, either plainly or under `cargo gomutex profile`.

use std::ffi::OsStr;
use std::path::Path;
use std::process::Command;

use crate::Options;

pub fn plain(arguments: &[&str]) -> anyhow::Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args(arguments);
    Ok(command)
}

/// The command that runs this program under the profiler, which writes its report to `out`.
pub fn profiled(options: &Options, out: &Path, arguments: &[&str]) -> Command {
    let profile = if options.quick { "dev" } else { "release" };
    let mut command = Command::new(std::env::var_os("CARGO").unwrap_or("cargo".into()));
    command.args(["run", "--quiet", "--package=cargo-gomutex", "--profile", profile, "--"]);
    command.args(["profile".as_ref(), OsStr::new("--out"), out.as_ref()]);
    command.args(["run", "--quiet", "--package=gomutex-bench", "--profile", profile, "--"]);
    command.args(arguments);
    command
}
