//! What the example programs share.

pub mod kv;

use std::time::Duration;

/// The value that `percent` of `samples` do not exceed, or zero if there are none.
pub fn percentile(samples: &mut [Duration], percent: usize) -> Duration {
    samples.sort_unstable();
    samples
        .get((samples.len() * percent).div_ceil(100).saturating_sub(1))
        .copied()
        .unwrap_or_default()
}

/// The program's first argument as seconds, or else `default`.
pub fn seconds_argument(default: f64) -> Duration {
    let given = std::env::args().nth(1).map_or(Some(default), |text| text.parse().ok());
    given
        .filter(|seconds| (0.01..=60.0).contains(seconds))
        .map(Duration::from_secs_f64)
        .unwrap_or_else(|| {
            eprintln!("error: the argument is a number of seconds, from 0.01 to 60");
            std::process::exit(2)
        })
}
