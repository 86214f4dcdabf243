//! `cargo gomutex profile`: let Cargo run the program with the profiler on, then report.

mod enable;
mod invocation;
mod overlay;
mod signals;
mod supervise;

use std::fs;

use anyhow::Context;

use self::invocation::Invocation;
use crate::workspace::{self, Folders};
use crate::{cli, report, style};

pub(crate) fn run(arguments: cli::Profile) -> anyhow::Result<u8> {
    let invocation = Invocation::new(arguments.cargo)?;
    let metadata = workspace::metadata(&invocation.metadata_flags())?;
    let target = invocation
        .value("--target-dir")
        .map_or(metadata.target_directory.clone().into(), std::path::PathBuf::from);
    let target = std::path::absolute(target)?;
    let scratch = target.join("gomutex-scratch");
    let trace_flags = enable::trace_flags(&metadata, &invocation, &scratch)?;

    let folders = Folders::new(metadata.workspace_root.into(), target, arguments.output.out);
    for folder in [&folders.out, &scratch] {
        fs::create_dir_all(folder)
            .with_context(|| format!("cannot create {}", folder.display()))?;
    }
    // A new folder for each run, so that no earlier run's files can mix in.
    let raw = tempfile::Builder::new().prefix("run-").tempdir_in(&scratch)?;

    let mut command = invocation.command(trace_flags);
    command.env("GOMUTEX_PROFILE", raw.path());
    if arguments.holds {
        command.env("GOMUTEX_HOLDS", "1");
    }
    let status = supervise::run(command, raw.path(), arguments.duration)?;

    let files = report::load::files_in(raw.path())?;
    if files.is_empty() {
        let cause = match status {
            0 => {
                "nothing that uses gomutex was run. Replace the locks of std or parking_lot with gomutex's"
            }
            _ => "the build failed, or the program did not start",
        };
        style::error(&anyhow::anyhow!("no profile was written: {cause}"));
        return Ok(if status == 0 { 2 } else { status });
    }
    let written = report::load::merged(&files).and_then(|profile| {
        style::eprint(format_args!("\n{}", report::terminal::render(&profile)));
        report::write_all(&profile, &folders, arguments.output.open)
    });
    written.with_context(|| {
        format!("no report; the run's profiles are kept in {}", raw.keep().display())
    })?;
    Ok(status)
}
