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
    profiled_package(options, "gomutex-bench", out, arguments)
}

pub fn profiled_package(
    options: &Options,
    package: &str,
    out: &Path,
    arguments: &[&str],
) -> Command {
    let profile = if options.quick { "dev" } else { "release" };
    let mut command = cargo_run("cargo-gomutex", profile);
    command.args(["profile".as_ref(), OsStr::new("--out"), out.as_ref()]);
    command.args(cargo_run(package, profile).get_args());
    command.args(arguments);
    command
}

/// `cargo run`, up to the program's own arguments.
pub fn cargo_run(package: &str, profile: &str) -> Command {
    let mut command = Command::new(std::env::var_os("CARGO").unwrap_or("cargo".into()));
    command.args(["run", "--quiet", "--package", package, "--profile", profile, "--"]);
    command
}
