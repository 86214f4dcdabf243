//! The text that Go serves for `?debug=1`, which `go tool pprof` also reads.

use std::cmp::Reverse;
use std::io::{self, Write};

use super::rows::{Rows, address};
use crate::View;
use crate::text::printable;

/// Writes the rows as `?debug=1` asks for them.
pub fn write(rows: &Rows, view: View, mut out: impl Write) -> io::Result<()> {
    // Go's format counts in cycles. Declaring 10⁹ of them a second makes each a nanosecond.
    match view {
        View::Holders => writeln!(out, "--- mutex:\ncycles/second=1000000000\nsampling period=1")?,
        View::Waiters => writeln!(out, "--- contention:\ncycles/second=1000000000")?,
    }
    let mut samples = Vec::from_iter(rows.iter());
    samples.sort_by_key(|(.., tally)| Reverse(tally.delay));
    for (group, frames, tally) in samples {
        write!(out, "{} {} @", tally.nanos(), tally.contentions)?;
        frames.iter().rev().try_for_each(|frame| write!(out, " {:#x}", address(frame)))?;
        let labels = group.labels().into_iter().map(|(key, value)| format!("{key:?}:{value:?}"));
        writeln!(out, "\n# labels: {{{}}}", printable(&Vec::from_iter(labels).join(", ")))?;
        for frame in frames.iter().rev() {
            let file = printable(frame.file.as_deref().unwrap_or_default());
            let (name, line) = (printable(frame.name()), frame.line.unwrap_or(0));
            writeln!(out, "#\t{:#x}\t{name}+0x0\t{file}:{line}", address(frame))?;
        }
        writeln!(out)?;
    }
    Ok(())
}
