//! `cargo gomutex lint`: misuse of locks, found in source code without compiling it.
//!
//! Each package is read on its own: `files` finds its files, `index` learns what
//! its names mean, `items` checks its declarations and `flow` its functions, and `output` prints.

mod files;
mod finding;
mod flow;
mod index;
mod items;
mod output;
mod types;

#[cfg(test)]
mod tests;

use std::sync::Mutex;
use std::thread;
use std::time::Instant;

use anyhow::anyhow;

use self::files::Package;
use self::finding::Diagnostic;
use crate::syntax::Source;
use crate::{cli, style, workspace};

#[derive(Default)]
struct Outcome {
    diagnostics: Vec<Diagnostic>,
    errors: Vec<anyhow::Error>,
    files: u64,
    lines: u64,
}

pub(crate) fn run(arguments: cli::Lint) -> anyhow::Result<u8> {
    let start = Instant::now();
    let mut paths = arguments.paths;
    if paths.is_empty() {
        paths.push(workspace::metadata(&["--no-deps".into()])?.workspace_root.into());
    }
    let (packages, mut errors) = files::find(&paths, &arguments.assume);
    let mut outcome = check_all(packages)?;
    errors.append(&mut outcome.errors);

    outcome.diagnostics.sort_by(|a, b| a.order().cmp(&b.order()));
    crate::print(
        &outcome
            .diagnostics
            .iter()
            .map(|diagnostic| output::render(diagnostic, arguments.format))
            .collect::<String>(),
    )?;
    errors.iter().for_each(style::error);
    let [files, lines, findings] = [
        (outcome.files, "file"),
        (outcome.lines, "line"),
        (outcome.diagnostics.len() as u64, "finding"),
    ]
    .map(|(count, noun)| style::counted(count, noun));
    style::status(
        "Linted",
        format_args!("{files} with {lines} in {:.2} s: {findings}", start.elapsed().as_secs_f64()),
    );
    Ok(if errors.is_empty() { u8::from(!outcome.diagnostics.is_empty()) } else { 2 })
}

/// Checks packages side by side. A syntax tree cannot leave the thread that parsed it.
fn check_all(packages: Vec<Package>) -> anyhow::Result<Outcome> {
    let threads = thread::available_parallelism().map_or(1, usize::from).min(packages.len()).min(8);
    let (queue, total) = (Mutex::new(packages), Mutex::new(Outcome::default()));
    let work = || {
        while let Some(package) = queue.lock().ok().and_then(|mut queue| queue.pop()) {
            let outcome = check(&package);
            proc_macro2::extra::invalidate_current_thread_spans();
            if let Ok(mut total) = total.lock() {
                total.diagnostics.extend(outcome.diagnostics);
                total.errors.extend(outcome.errors);
                total.files += outcome.files;
                total.lines += outcome.lines;
            }
        }
    };
    thread::scope(|scope| {
        (0..threads).try_for_each(|_| crate::syntax::thread().spawn_scoped(scope, work).map(drop))
    })?;
    total.into_inner().map_err(|_| anyhow!("a lint thread failed"))
}

fn check(package: &Package) -> Outcome {
    let mut outcome = Outcome::default();
    let mut sources = Vec::new();
    for file in &package.files {
        match Source::read(&file.path, file.is_asked_for) {
            Ok(source) => sources.push(source),
            Err(error) if file.is_asked_for => outcome.errors.push(error),
            Err(_) => {}
        }
    }
    for source in sources.iter().filter(|source| source.is_asked_for) {
        outcome.files += 1;
        outcome.lines += source.text.lines().count() as u64;
    }
    outcome.diagnostics = diagnose(&sources, &package.names);
    outcome
}

fn diagnose(sources: &[Source], names: &files::Names) -> Vec<Diagnostic> {
    if !sources.iter().any(|source| names.gomutex.iter().any(|name| source.text.contains(name))) {
        return Vec::new();
    }
    let index = index::Index::new(sources, names);
    let mut diagnostics = Vec::new();
    for (module, source, items) in index.modules().filter(|(_, source, _)| source.is_asked_for) {
        let findings = items::check(&index, module, items);
        diagnostics.extend(findings.into_iter().filter_map(|finding| finding.locate(source)));
    }
    diagnostics
}
