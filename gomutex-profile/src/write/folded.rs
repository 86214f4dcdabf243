//! Folded stacks: one line for each call path, which flamegraph tools read.

use std::collections::BTreeMap;
use std::io::{self, Write};

use crate::text::printable;
use crate::{Frame, Profile, View};

/// Which details make two frames different.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Detail {
    Lines,
    /// Lines and shards are ignored, so that two builds of a program can be matched.
    #[cfg_attr(not(feature = "flamegraph"), expect(dead_code))]
    Functions,
}

/// The format has no escape for its separator, so a `;` in a name becomes the full-width one.
pub(super) fn one_frame(label: &str) -> String {
    let label = label.replace(';', "；");
    // Tools trim lines, and take one that starts with "# " for a comment.
    if label.starts_with(['#', ' ']) || label.is_empty() { format!("'{label}'") } else { label }
}

fn label(frame: &Frame, detail: Detail) -> String {
    match detail {
        Detail::Functions if frame.function.is_some() => one_frame(&printable(frame.name())),
        _ => one_frame(&frame.to_string()),
    }
}

/// Nanoseconds by call path.
pub(super) fn fold(profile: &Profile, view: View, detail: Detail) -> BTreeMap<String, u64> {
    let mut lines = BTreeMap::<String, u64>::new();
    for lock in profile.locks.values() {
        lock.samples(view, |sample| {
            let shard =
                sample.shard.filter(|_| detail == Detail::Lines).map(|shard| format!(" #{shard}"));
            let leaf = match lock.name() {
                crate::model::OTHER => lock.name().to_owned(),
                name => one_frame(&format!("[{}{}]", printable(name), shard.unwrap_or_default())),
            };
            let path: Vec<_> =
                sample.frames.iter().map(|frame| label(frame, detail)).chain([leaf]).collect();
            let nanos = lines.entry(path.join(";")).or_default();
            *nanos = nanos.saturating_add(sample.tally.nanos());
        });
    }
    lines.retain(|_, nanos| *nanos > 0);
    lines
}

impl Profile {
    /// Writes one view as sorted lines of `root;…;function (file:line);[lock name] nanoseconds`.
    ///
    /// A shard reads `[name #3]`. In names, control characters are escaped and `;` becomes `；`.
    ///
    /// # Errors
    ///
    /// Fails if writing to `out` fails.
    pub fn write_folded(&self, view: View, out: impl Write) -> io::Result<()> {
        let mut out = io::BufWriter::new(out);
        for (path, nanos) in fold(self, view, Detail::Lines) {
            writeln!(out, "{path} {nanos}")?;
        }
        out.flush()
    }
}
