//! Go's locks, measured by the program in `bench/go`.

use std::path::Path;
use std::process::Command;

use crate::harness::{Load, Measurement};

/// Runs one load in the Go program. `kind` is `mutex` or `rwlock`.
pub fn measure(program: &Path, kind: &str, load: Load) -> Measurement {
    let Load { threads, work, writes, locks, stall, timed, length } = load;
    let output = Command::new(program)
        .args([
            format!("-kind={kind}"),
            format!("-threads={threads}"),
            format!("-length={}ms", length.as_millis()),
        ])
        .args([
            format!("-inside={}", work.inside),
            format!("-outside={}", work.outside),
            format!("-writes={}", writes / 10),
        ])
        .args([format!("-locks={locks}"), format!("-stall={stall}"), format!("-timed={timed}")])
        .output()
        .expect("the Go peer starts");
    let numbers: Vec<f64> =
        String::from_utf8_lossy(&output.stdout).split_whitespace().flat_map(str::parse).collect();
    let [rate, cpu, least, most, median, p99, longest] = numbers[..] else {
        panic!("the Go peer failed: {}", String::from_utf8_lossy(&output.stderr));
    };
    Measurement { rate, cpu, least, most, waits: [median, p99, longest], rare_wait: f64::NAN }
}
