//! `cargo gomutex profile`: let Cargo run the program with the profiler on, then report.

mod alarm;
mod enable;
mod invocation;
mod overlay;
mod raw;
mod settings;
mod signals;
mod supervise;
mod trial;

use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::{fs, thread};

use anyhow::Context;
use gomutex_probe::{Plan, Session};

use self::invocation::{Invocation, Mode};
use self::settings::Settings;
use self::supervise::Progress;
use crate::workspace::{self, Folders};
use crate::{cli, report, style};

pub(crate) fn run(mut arguments: cli::Profile) -> anyhow::Result<u8> {
    let invocation = Invocation::new(std::mem::take(&mut arguments.cargo))?;
    let settings = Settings { configs: invocation.values("--config").map(Into::into).collect() };
    let tools = settings.tools();
    let given = invocation.values("--target").map(|target| target.to_string_lossy().into_owned());
    let targets = settings.targets(given.collect(), &tools.rustc);
    let metadata = workspace::metadata_for_build(&invocation.metadata_flags(), &targets)?;
    let target = invocation
        .value("--target-dir")
        .map_or(metadata.target_directory.clone().into(), PathBuf::from);
    let target = std::path::absolute(target)?;
    let scratch = target.join("gomutex-scratch");
    let folders =
        Folders::new(metadata.workspace_root.clone().into(), target, arguments.output.out.take());
    for folder in [&folders.out, &scratch] {
        fs::create_dir_all(folder)
            .with_context(|| format!("cannot create {}", folder.display()))?;
    }
    // A new folder for each run, so that no earlier run's files can mix in.
    let raw = tempfile::Builder::new().prefix("run-").tempdir_in(&scratch)?;

    let mut plan = Plan::new(&metadata, &scratch, tools);
    (plan.targets, plan.counts_holds) = (&targets, arguments.holds);
    plan.runs_tests = invocation.mode != Mode::Run;
    let mut probe = arguments.only.is_none().then(|| start_probe(&plan)).flatten();
    let (status, probed) = loop {
        let trace_flags = match enable::trace_flags(&metadata, &invocation, &scratch) {
            Err(error) if probe.is_some() && error.is::<enable::NoGomutex>() => Vec::new(),
            flags => flags?,
        };
        let command = invocation.command(trace_flags, probe.as_ref().map(Session::profile_name));
        let status = run_cargo(
            command,
            &arguments,
            &Progress { folder: raw.path(), probe: probe.as_ref() },
            &folders.sources,
            !plan.runs_tests,
        )?;
        let fallback = probe.as_ref().and_then(Session::fallback).filter(|_| status != 0);
        let probed = probe.take().map(Session::finish).unwrap_or_default();
        let Some(fallback) = fallback else { break (status, probed) };
        match fallback.reach {
            Some(reach) => {
                style::note(format_args!(
                    "building again, with std's locks seen only when threads sleep on them: {}",
                    fallback.reason
                ));
                plan.reach = reach;
                probe = start_probe(&plan);
            }
            None => style::note(format_args!(
                "the program is built again, and linked without the probe: {}",
                fallback.reason
            )),
        }
    };

    let files = raw::files(raw.path())?;
    if files.is_empty() && probed.is_empty() {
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

fn start_probe(plan: &Plan<'_>) -> Option<Session> {
    let explain = |error: &anyhow::Error| {
        style::note(format_args!(
            "only gomutex's locks will be seen, since the probe cannot be used: {error:#}"
        ));
    };
    Session::start(plan).inspect_err(explain).ok()
}

/// Returns Cargo's exit status.
fn run_cargo(
    mut command: std::process::Command,
    arguments: &cli::Profile,
    progress: &Progress<'_>,
    sources: &Path,
    follows_daemons: bool,
) -> anyhow::Result<u8> {
    progress.probe.iter().for_each(|probe| probe.join(&mut command));
    command.env("GOMUTEX_PROFILE", progress.folder);
    if arguments.holds {
        command.env("GOMUTEX_HOLDS", "1");
    }
    thread::scope(|scope| {
        let (_running, stop) = mpsc::channel();
        scope.spawn(move || alarm::watch(progress, sources, &stop));
        supervise::run(command, progress, arguments.duration, follows_daemons)
    })
}
