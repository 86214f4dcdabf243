//! `cargo xtask stress`.

use std::ffi::OsString;

use crate::shell;

pub fn run(arguments: &[OsString]) -> anyhow::Result<()> {
    for features in ["", "--features trace"] {
        shell::run(
            shell::cargo(&format!(
                "run --release --package gomutex-tests --bin stress {features} --"
            ))
            .args(arguments),
        )?;
    }
    Ok(())
}
