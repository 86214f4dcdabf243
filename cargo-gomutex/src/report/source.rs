//! The source lines around a site.

use std::fs;
use std::path::Path;

use gomutex_trace::Site;

const BEFORE: usize = 2;
/// More after than before, because that is where the lock is held.
const AFTER: usize = 5;
const MAX_FILE_SIZE: u64 = 4 << 20;
const MAX_LINE_LENGTH: usize = 200;

/// Numbered lines, if the site is in a Rust file under `root`. A profile may come from anyone, and a
/// report may go to anyone, so no other file is read.
pub(super) fn around(site: &Site, root: &Path) -> Option<Vec<(usize, String)>> {
    let path = root.join(&site.file).canonicalize().ok()?;
    let is_source = path.starts_with(root.canonicalize().ok()?) && path.extension()? == "rs";
    fs::metadata(&path)
        .ok()
        .filter(|metadata| is_source && metadata.is_file() && metadata.len() <= MAX_FILE_SIZE)?;

    let text = fs::read(path).ok()?;
    let text = String::from_utf8_lossy(&text);
    let line = site.line as usize;
    let numbered = (1..).zip(text.trim_start_matches('\u{feff}').lines());
    let near = numbered
        .skip(line.saturating_sub(BEFORE + 1))
        .take_while(|(number, _)| *number <= line + AFTER);
    let lines: Vec<_> = near
        .map(|(number, text)| {
            (number, text.replace('\t', "    ").chars().take(MAX_LINE_LENGTH).collect())
        })
        .collect();
    lines.iter().any(|(number, _)| *number == line).then_some(lines)
}
