//! Showing names and times to people, and reading times from them.

use std::borrow::Cow;
use std::fmt;
use std::time::Duration;

/// Escapes whatever could move a terminal's cursor, reorder a line or make XML invalid.
///
/// ```
/// assert_eq!(gomutex_profile::text::printable("缓存\n\x1b[2J"), r"缓存\n\u{1b}[2J");
/// ```
pub fn printable(text: &str) -> Cow<'_, str> {
    fn is_hazard(c: char) -> bool {
        c.is_control()
            || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{fffe}' | '\u{ffff}')
    }
    if !text.contains(is_hazard) {
        return text.into();
    }
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        if is_hazard(c) { escaped.extend(c.escape_default()) } else { escaped.push(c) }
    }
    escaped.into()
}

/// Displays a duration with three significant digits and a fitting unit. Padding applies.
///
/// ```
/// use gomutex_profile::text::Readable;
///
/// assert_eq!(Readable(std::time::Duration::from_micros(12_345)).to_string(), "12.3 ms");
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Readable(pub Duration);

impl fmt::Display for Readable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let nanos = self.0.as_nanos() as f64;
        let units = [(1e9, "s"), (1e6, "ms"), (1e3, "µs")];
        let Some((size, unit)) = units.into_iter().find(|(size, _)| nanos >= size * 0.9995) else {
            return f.pad(&format!("{nanos} ns"));
        };
        let value = nanos / size;
        let decimals = usize::from(value < 99.95) + usize::from(value < 9.995);
        f.pad(&format!("{value:.decimals$} {unit}"))
    }
}

/// Reads a number and a unit: `ns`, `us` or `µs`, `ms`, `s`, `m` or `h`.
///
/// # Errors
///
/// If `text` is not such a duration. The error is a message for the user that shows the expected form.
///
/// ```
/// use gomutex_profile::text::parse_duration;
///
/// assert_eq!(parse_duration("1.5ms"), Ok(std::time::Duration::from_micros(1500)));
/// assert!(parse_duration("15").is_err());
/// ```
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let units = [
        ("ns", 1e-9),
        ("us", 1e-6),
        ("µs", 1e-6),
        ("ms", 1e-3),
        ("s", 1.0),
        ("m", 60.0),
        ("h", 3600.0),
    ];
    let parse = |(unit, seconds): (&str, f64)| {
        let number: f64 = text.trim().strip_suffix(unit)?.trim_end().parse().ok()?;
        Duration::try_from_secs_f64(number * seconds).ok()
    };
    units.into_iter().find_map(parse).ok_or_else(|| {
        format!("{text:?} is not a duration; write a number and a unit, such as 500us, 5ms or 2s")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rounding_carries_into_the_next_unit() {
        let cases = [
            (0, "0 ns"),
            (999, "999 ns"),
            (9_996, "10.0 µs"),
            (999_600, "1.00 ms"),
            (99_960_000, "100 ms"),
        ];
        for (nanos, expected) in cases {
            assert_eq!(Readable(Duration::from_nanos(nanos)).to_string(), expected);
        }
    }

    #[test]
    fn impossible_durations_are_refused() {
        for text in ["", "ms", "-1s", "nans", "infs", "1e40h", "5 parsecs"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }
}
