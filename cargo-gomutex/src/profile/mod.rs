//! `cargo gomutex profile`: let Cargo run the program with the profiler on, then report.

mod enable;
mod invocation;
mod overlay;
mod raw;
mod signals;
mod supervise;
mod trial;

use std::fs;

use anyhow::Context;
use gomutex_probe::{Plan, Session};

use self::invocation::Invocation;
use self::supervise::Progress;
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
    let values = |flag| invocation.values(flag).map(Into::into).collect();
    let plan = Plan {
        metadata: &metadata,
        scratch: &scratch,
        targets: values("--target"),
        configs: values("--config"),
    };
    let probe = arguments.only.is_none().then(|| Session::start(&plan)).and_then(|started| {
        let explain = |error: &anyhow::Error| {
            style::note(format_args!(
                "only gomutex's locks will be seen, since the probe cannot be used: {error:#}"
            ));
        };
        started.inspect_err(explain).ok()
    });
    let trace_flags = match enable::trace_flags(&metadata, &invocation, &scratch) {
        Err(error) if probe.is_some() && error.is::<enable::NoGomutex>() => Vec::new(),
        flags => flags?,
    };

    let folders =
        Folders::new(metadata.workspace_root.clone().into(), target, arguments.output.out);
    for folder in [&folders.out, &scratch] {
        fs::create_dir_all(folder)
            .with_context(|| format!("cannot create {}", folder.display()))?;
    }
    // A new folder for each run, so that no earlier run's files can mix in.
    let raw = tempfile::Builder::new().prefix("run-").tempdir_in(&scratch)?;

    let mut command = invocation.command(trace_flags, probe.as_ref().map(Session::profile_name));
    probe.iter().for_each(|probe| probe.join(&mut command));
    command.env("GOMUTEX_PROFILE", raw.path());
    if arguments.holds {
        command.env("GOMUTEX_HOLDS", "1");
    }
    let progress = Progress { folder: raw.path(), probe: probe.as_ref() };
    let status = supervise::run(command, &progress, arguments.duration)?;

    let files = raw::files(raw.path())?;
    let (probed, notes) = probe.map(Session::finish).unwrap_or_default();
    let has_profiles = !files.is_empty() || !probed.is_empty();
    // After a failed build, the notes would blame the probe for the linker's own complaints.
    notes.iter().filter(|_| has_profiles || status == 0).take(3).for_each(style::note);
    if !has_profiles {
        let cause = match status {
            0 => "nothing that uses gomutex or has the probe was run",
            _ => "the build failed, or the program did not start",
        };
        style::error(&anyhow::anyhow!("no profile was written: {cause}"));
        return Ok(if status == 0 { 2 } else { status });
    }
    let written = raw::merged(&files, probed).and_then(|profile| {
        report::publish(profile, &folders, report::Made::JustNow, arguments.output.open)
    });
    written.with_context(|| {
        format!("no report; the run's profiles are kept in {}", raw.keep().display())
    })?;
    Ok(status)
}
