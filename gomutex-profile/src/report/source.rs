//! The user's source files, as far as a report may read them.

use std::fs;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

const MAX_FILE_SIZE: u64 = 4 << 20;
const MAX_LINE_LENGTH: usize = 200;

/// The full path, if `file` is a Rust file under `root`. A profile may come from anyone, and a report
/// may go to anyone, so no other file is read.
pub fn locate(file: &str, root: &Path) -> Option<PathBuf> {
    let path = root.join(file).canonicalize().ok()?;
    let is_source = path.starts_with(root.canonicalize().ok()?) && path.extension()? == "rs";
    let metadata = fs::metadata(&path).ok()?;
    (is_source && metadata.is_file() && metadata.len() <= MAX_FILE_SIZE).then_some(path)
}

/// Reads the lines with these numbers, as far as the file has them.
pub(super) fn lines(
    file: &str,
    numbers: RangeInclusive<u32>,
    root: &Path,
) -> Option<Vec<(u32, String)>> {
    let text = fs::read(locate(file, root)?).ok()?;
    let text = String::from_utf8_lossy(&text);
    let numbered = (1..).zip(text.trim_start_matches('\u{feff}').lines());
    let wanted = numbered.filter(|(number, _)| numbers.contains(number));
    let shown = |text: &str| text.replace('\t', "    ").chars().take(MAX_LINE_LENGTH).collect();
    Some(wanted.map(|(number, text)| (number, shown(text))).collect())
}
