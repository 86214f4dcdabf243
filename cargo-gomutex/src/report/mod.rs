//! `cargo gomutex report`, and the output folder that `profile` fills too.

pub(crate) mod load;
pub(crate) mod terminal;

mod hints;
mod html;
mod source;

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use gomutex_trace::{Profile, View};

use crate::workspace::Folders;
use crate::{cli, style};

const MERGED: &str = "profile.json";
const PREVIOUS: &str = "profile.json.previous";
const PAGE: &str = "report.html";

pub(crate) fn run(arguments: cli::Report) -> anyhow::Result<u8> {
    let profile = load::from_paths(&arguments.paths)?;
    crate::print(&terminal::render(&profile))?;
    let folders = Folders::here(arguments.output.out);
    keep_previous(&profile, &folders.out)?;
    write_all(&profile, &folders, arguments.output.open)?;
    Ok(0)
}

/// Sets aside a different profile in `folder`, which may be the only record of the last run.
fn keep_previous(profile: &Profile, folder: &Path) -> anyhow::Result<()> {
    let Ok(previous) = fs::read(folder.join(MERGED)) else { return Ok(()) };
    let mut next = Vec::new();
    profile.write_json(&mut next)?;
    if previous != next {
        let path = write_file(folder, PREVIOUS, |out| out.write_all(&previous))?;
        style::status("Kept", format_args!("the profile that was there as {}", path.display()));
    }
    Ok(())
}

pub(crate) fn write_all(profile: &Profile, folders: &Folders, open: bool) -> anyhow::Result<()> {
    let folder = &folders.out;
    write_file(folder, MERGED, |out| profile.write_json(out))?;
    for (view, pprof) in [(View::Holders, "mutex.pb.gz"), (View::Waiters, "block.pb.gz")] {
        write_file(folder, &format!("{}.folded", view.as_str()), |out| {
            profile.write_folded(view, out)
        })?;
        write_file(folder, &format!("{}.svg", view.as_str()), |out| {
            profile.write_flamegraph(view, out)
        })?;
        write_file(folder, pprof, |out| profile.write_pprof(view, out))?;
    }
    let page = write_file(folder, PAGE, |out| html::write(profile, &folders.sources, out))?;
    style::status("Report", page.display());
    style::status(
        "Beside it",
        "holders.svg, waiters.svg, their .folded stacks, mutex.pb.gz, block.pb.gz, profile.json",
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

/// `part` as a percentage of `whole`.
fn percent(part: Duration, whole: Duration) -> f64 {
    if whole.is_zero() { 0.0 } else { 100.0 * part.div_duration_f64(whole) }
}
