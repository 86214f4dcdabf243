//! The colours and the numbers in what the command prints.

use anstyle::{AnsiColor, Style};

/// For headings.
pub const BOLD: Style = Style::new().bold();
/// For what a reader may skip.
pub const DIM: Style = Style::new().dimmed();
/// For progress and success.
pub const GOOD: Style = AnsiColor::Green.on_default().bold();
/// For faults.
pub const BAD: Style = AnsiColor::Red.on_default().bold();
/// For advice and notes.
pub const HINT: Style = AnsiColor::Cyan.on_default().bold();

/// A number with its noun: `1 file`, `12,345 files`.
pub fn counted(count: u64, noun: &str) -> String {
    let plural = match count {
        1 => "",
        _ if noun.ends_with('s') => "es",
        _ => "s",
    };
    format!("{} {noun}{plural}", grouped(count))
}

/// A number with commas between its thousands.
pub fn grouped(count: u64) -> String {
    match count {
        ..1000 => count.to_string(),
        _ => format!("{},{:03}", grouped(count / 1000), count % 1000),
    }
}
