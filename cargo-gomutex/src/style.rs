//! Colours, and the command's own words on stderr. Both follow the terminal and `NO_COLOR`.

use std::fmt::Display;
use std::io::Write;

use anstyle::{AnsiColor, Style};
use gomutex_trace::text::printable;

pub(crate) const BOLD: Style = Style::new().bold();
pub(crate) const DIM: Style = Style::new().dimmed();
pub(crate) const GOOD: Style = AnsiColor::Green.on_default().bold();
pub(crate) const BAD: Style = AnsiColor::Red.on_default().bold();
pub(crate) const HINT: Style = AnsiColor::Cyan.on_default().bold();

pub(crate) fn eprint(text: impl Display) {
    let _ = write!(anstream::stderr(), "{text}");
}

/// A line in the manner of Cargo's.
pub(crate) fn status(verb: &str, message: impl Display) {
    eprint(format_args!("{GOOD}{verb:>12}{GOOD:#} {}\n", printable(&message.to_string())));
}

pub(crate) fn note(message: impl Display) {
    eprint(format_args!("{HINT}note{HINT:#}: {}\n", printable(&message.to_string())));
}

pub(crate) fn error(error: &anyhow::Error) {
    let lines: Vec<_> =
        format!("{error:#}").lines().map(|line| printable(line).into_owned()).collect();
    eprint(format_args!("{BAD}error{BAD:#}: {}\n", lines.join("\n")));
}

/// `1 file`, `12,345 files`.
pub(crate) fn counted(count: u64, noun: &str) -> String {
    let plural = match count {
        1 => "",
        _ if noun.ends_with('s') => "es",
        _ => "s",
    };
    format!("{} {noun}{plural}", grouped(count))
}

pub(crate) fn grouped(count: u64) -> String {
    match count {
        ..1000 => count.to_string(),
        _ => format!("{},{:03}", grouped(count / 1000), count % 1000),
    }
}
