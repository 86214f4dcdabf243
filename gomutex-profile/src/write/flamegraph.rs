//! Flamegraphs, drawn by inferno.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Write};
use std::time::Duration;

use inferno::flamegraph::color::{BackgroundColor, Color, PaletteMap};
use inferno::flamegraph::{self, Direction, Options, TextTruncateDirection};

use super::folded::{Detail, fold, one_frame};
use super::graph::{self, Kind, Libraries};
use crate::text::{Readable, printable};
use crate::{Profile, View};

const LOCK: Color = Color { r: 150, g: 195, b: 240 };
const SITE: Color = Color { r: 245, g: 125, b: 95 };
const CALLER: Color = Color { r: 250, g: 215, b: 150 };
const LIBRARY: Color = Color { r: 224, g: 228, b: 233 };

/// Marks the numbers in inferno's tooltips. Names cannot contain it, as it is a control character.
const UNIT: &str = "\u{7f}";

impl Profile {
    /// Writes one view as an SVG flamegraph, with zoom and search.
    ///
    /// It grows downwards from the locks, which are blue. The user's innermost function is red, its
    /// callers are yellow, and each run of other crates' frames is one grey box.
    ///
    /// # Errors
    ///
    /// Fails if writing to `out` fails.
    pub fn write_flamegraph(&self, view: View, out: impl Write) -> io::Result<()> {
        self.write_labelled_flamegraph(view, &|name| printable(name).into_owned(), out)
    }

    /// Writes the flamegraph with each lock under the name that `label` gives for it.
    #[doc(hidden)]
    pub fn write_labelled_flamegraph(
        &self,
        view: View,
        label: &dyn Fn(&str) -> String,
        out: impl Write,
    ) -> io::Result<()> {
        let paths = graph::paths(self, view, Libraries::Folded, label);
        let mut palette = PaletteMap::default();
        palette.insert("", LIBRARY);
        let scale = Scale::fitting(paths.values());
        let mut lines = Vec::new();
        for (path, nanos) in &paths {
            let labels = Vec::from_iter(path.iter().map(|node| one_frame(&node.label)));
            for (label, node) in labels.iter().zip(path) {
                palette.insert(label, colour(node.kind));
            }
            lines.push(format!("{} {}", labels.join(";"), scale.down(*nanos)));
        }
        let mut options = options(match view {
            View::Holders => "Holders: who made others wait",
            View::Waiters => "Waiters: who waited for a lock",
        });
        options.palette_map = Some(&mut palette);
        options.direction = Direction::Inverted;
        options.text_truncate_direction = TextTruncateDirection::Right;
        options.subtitle = Some(format!(
            "{} of delay in {} waits. Blue is the lock, red your function, yellow its callers.{}",
            Readable(self.delay()),
            self.contentions(),
            if self.lacks_symbols { " For callers, build without `strip`." } else { "" },
        ));
        draw(options, lines, scale, out)
    }

    /// Writes a differential flamegraph from this profile to `after`: red grew, blue shrank.
    ///
    /// `after`'s delays are multiplied by `after_weight`, to make up for a run of another length.
    /// Widths are those of the profile with more delay. Frames are matched by function, because an
    /// edit moves lines.
    ///
    /// # Errors
    ///
    /// Fails if writing to `out` fails.
    pub fn write_diff_flamegraph(
        &self,
        after: &Profile,
        after_weight: f64,
        view: View,
        out: impl Write,
    ) -> io::Result<()> {
        let before = fold(self, view, Detail::Functions);
        let mut after = fold(after, view, Detail::Functions);
        after.values_mut().for_each(|nanos| *nanos = (*nanos as f64 * after_weight) as u64);
        let shrank = total(after.values()) < total(before.values());
        let (other, drawn, name) =
            if shrank { (&after, &before, "before") } else { (&before, &after, "after") };

        let mut options = options(&format!("Change in the {}' view", view.as_str()));
        options.subtitle = Some(format!("Widths are the delay {name}. Red grew, blue shrank."));
        options.negate_differentials = shrank;
        let scale = Scale::fitting(drawn.values());
        let value =
            |paths: &BTreeMap<String, u64>, path| scale.down(paths.get(path).copied().unwrap_or(0));
        let paths: BTreeSet<_> = before.keys().chain(after.keys()).collect();
        let lines = paths
            .into_iter()
            .map(|path| format!("{path} {} {}", value(other, path), value(drawn, path)));
        draw(options, lines.collect(), scale, out)
    }
}

fn total<'a>(values: impl Iterator<Item = &'a u64>) -> u128 {
    values.map(|&nanos| u128::from(nanos)).sum()
}

/// The nanoseconds in one unit of width. It is 1, unless the total would overflow the arithmetic of
/// the SVG's script.
#[derive(Clone, Copy)]
struct Scale(u64);

impl Scale {
    fn fitting<'a>(values: impl Iterator<Item = &'a u64>) -> Self {
        Self((total(values) >> 52) as u64 + 1)
    }

    fn down(self, nanos: u64) -> u64 {
        nanos / self.0
    }
}

fn options<'a>(title: &str) -> Options<'a> {
    let mut options = Options::default();
    options.title = title.into();
    options.count_name = UNIT.into();
    options.name_type = String::new();
    options.frame_height = 22;
    options.min_width = 0.05;
    // A monospace character is 0.6 of its size wide, and inferno does not count the margins.
    options.font_width = 0.64;
    options.bgcolors = Some(BackgroundColor::Flat(Color { r: 255, g: 255, b: 255 }));
    options
}

fn colour(kind: Kind) -> Color {
    match kind {
        Kind::Lock => LOCK,
        Kind::Site => SITE,
        Kind::User => CALLER,
        Kind::Library | Kind::Nobody => LIBRARY,
    }
}

fn draw(
    mut options: Options<'_>,
    lines: Vec<String>,
    scale: Scale,
    mut out: impl Write,
) -> io::Result<()> {
    if lines.iter().all(|line| line.ends_with(" 0")) {
        return writeln!(
            out,
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="100%" height="80" font-family="monospace"><text x="50%" y="45" text-anchor="middle">No contention was recorded.</text></svg>"#
        );
    }
    let mut svg = Vec::new();
    flamegraph::from_lines(&mut options, lines.iter().map(String::as_str), &mut svg)?;

    // inferno has one unit for a whole graph. Turn each "(1,234,567 <UNIT>" into "(1.23 ms".
    let mut readable = String::with_capacity(svg.len());
    for piece in String::from_utf8_lossy(&svg).split_inclusive(UNIT) {
        let number = piece.strip_suffix(UNIT).and_then(|piece| piece.rsplit_once('('));
        match number.and_then(|(text, number)| {
            Some((text, number.trim().replace(',', "").parse::<u64>().ok()?))
        }) {
            Some((text, units)) => {
                readable += &format!(
                    "{text}({}",
                    Readable(Duration::from_nanos(units.saturating_mul(scale.0)))
                );
            }
            None => readable += piece,
        }
    }
    if options.text_truncate_direction == TextTruncateDirection::Right {
        return out.write_all(readable.as_bytes());
    }
    readable.split_inclusive("</g>").try_for_each(|frame| {
        out.write_all(keep_end_of_label(frame).as_deref().unwrap_or(frame).as_bytes())
    })
}

/// Shortens a frame's label from the left, if inferno did so from the right and lost the line number.
/// Its script does the same, but does not run in an image.
fn keep_end_of_label(frame: &str) -> Option<String> {
    let (start, label) = frame.strip_suffix("..</text></g>")?.rsplit_once('>')?;
    let (name, _) = start.rsplit_once("<title>")?.1.split_once("</title>")?.0.rsplit_once(" (")?;
    let first = characters(name).count().saturating_sub(characters(label).count());
    let end: String = characters(name).skip(first).collect();
    (name.strip_suffix("..") != Some(label)).then(|| format!("{start}>..{end}</text></g>"))
}

/// Splits XML text into characters, counting an entity as one.
fn characters(mut text: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let first = text.chars().next()?;
        let length = if first == '&' { text.find(';')? + 1 } else { first.len_utf8() };
        let (character, rest) = text.split_at(length);
        text = rest;
        Some(character)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_narrow_frame_keeps_its_line_without_a_script() {
        let lines = ["<a_type as a_trait>::锁<&T> (src/lib.rs:42) 16", "wide.. 84"];
        let mut svg = Vec::new();
        draw(options(""), lines.map(String::from).into(), Scale(1), &mut svg).unwrap();
        let svg = String::from_utf8(svg).unwrap();
        assert!(svg.contains(">..::锁&lt;&amp;T&gt; (src/lib.rs:42)</text>"), "{svg}");
        assert!(svg.contains(">wide..</text>"), "{svg}");
    }
}
