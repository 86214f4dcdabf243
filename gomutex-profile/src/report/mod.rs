//! `cargo gomutex report`, and the output folder that `profile` fills too.

pub(crate) mod load;

mod annotate;
mod html;
mod outline;
mod source;
mod summary;
mod terminal;

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::Context;
use gomutex_trace::{Profile, View};

use crate::workspace::Folders;
use crate::{cli, diagnosis, style};

const MERGED: &str = "profile.json";
const PREVIOUS: &str = "profile.json.previous";
const SUMMARY: &str = "summary.json";
const PAGE: &str = "report.html";

pub(crate) fn run(arguments: cli::Report) -> anyhow::Result<u8> {
    let profile = load::from_paths(&arguments.paths)?;
    let folders = Folders::here(arguments.output.out);
    publish(profile, &folders, Made::Earlier, arguments.output.open)?;
    Ok(0)
}

/// When the profile was made.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Made {
    /// By the program that has just run, which owns stdout.
    JustNow,
    Earlier,
}

/// Sets aside a different profile in `folder`, which may be the only record of the last run.
fn keep_previous(next: &[u8], folder: &Path) -> anyhow::Result<()> {
    let Ok(previous) = fs::read(folder.join(MERGED)) else { return Ok(()) };
    if previous != next {
        let path = write_file(folder, PREVIOUS, |out| out.write_all(&previous))?;
        style::status("Kept", format_args!("the profile that was there as {}", path.display()));
    }
    Ok(())
}

/// Prints the report, and fills the output folder.
pub(crate) fn publish(
    mut profile: Profile,
    folders: &Folders,
    made: Made,
    open: bool,
) -> anyhow::Result<()> {
    annotate::from_sources(&mut profile, &folders.sources);
    let (profile, folder) = (&profile, &folders.out);
    let diagnosis = diagnosis::of(profile);
    let text = terminal::render(profile, &diagnosis);
    let mut json = Vec::new();
    profile.write_json(&mut json)?;
    if made == Made::JustNow {
        style::eprint(format_args!("\n{text}"));
    } else {
        crate::print(&text)?;
        keep_previous(&json, folder)?;
    }

    write_file(folder, MERGED, |out| out.write_all(&json))?;
    write_file(folder, SUMMARY, |out| summary::write(&diagnosis, out))?;
    for (view, pprof) in [(View::Holders, "mutex.pb.gz"), (View::Waiters, "block.pb.gz")] {
        write_file(folder, &format!("{}.folded", view.as_str()), |out| {
            profile.write_folded(view, out)
        })?;
        write_file(folder, &format!("{}.svg", view.as_str()), |out| {
            profile.write_labelled_flamegraph(view, &diagnosis.labeller(), out)
        })?;
        write_file(folder, pprof, |out| profile.write_pprof(view, out))?;
    }
    let page =
        write_file(folder, PAGE, |out| html::write(profile, &diagnosis, &folders.sources, out))?;
    style::status("Report", page.display());
    style::status(
        "Beside it",
        "holders.svg, waiters.svg, their .folded stacks, mutex.pb.gz, block.pb.gz, profile.json, summary.json",
    );
    open_if(open, &page);
    Ok(())
}

/// Replaces one file in `folder`, all at once, and returns its path.
pub(crate) fn write_file(
    folder: &Path,
    name: &str,
    write: impl FnOnce(&mut Vec<u8>) -> io::Result<()>,
) -> anyhow::Result<PathBuf> {
    let (path, partial) =
        (folder.join(name), folder.join(format!(".{name}.{}.partial", std::process::id())));
    let mut content = Vec::new();
    let written = write(&mut content)
        .and_then(|()| fs::create_dir_all(folder))
        .and_then(|()| fs::write(&partial, content))
        .and_then(|()| fs::rename(&partial, &path));
    written
        .inspect_err(|_| _ = fs::remove_file(&partial))
        .with_context(|| format!("cannot write {}", path.display()))?;
    Ok(path)
}

pub(crate) fn open_if(wanted: bool, path: &Path) {
    if wanted && let Err(error) = opener::open_browser(path) {
        style::status("Not opened", anyhow::Error::from(error).root_cause());
    }
}
