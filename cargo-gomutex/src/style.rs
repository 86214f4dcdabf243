//! Prints the command's status lines, notes and errors on stderr. Their colours follow the terminal
//! and `NO_COLOR`.

use std::fmt::Display;
use std::io::Write;

use gomutex_profile::style::{BAD, GOOD, HINT};
use gomutex_profile::text::printable;

pub(crate) fn eprint(text: impl Display) {
    let _ = write!(anstream::stderr(), "{text}");
}

/// Prints a status line in Cargo's style, with the verb in green.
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
