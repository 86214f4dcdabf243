//! Debian's packages, unpacked in a folder. That needs no root, and leaves the machine as it is.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::Context;

use crate::shell;

/// Makes `root`, which comes to exist only once all of `packages` are in it.
pub fn unpack(packages: &[&str], root: &Path) -> anyhow::Result<()> {
    let (downloads, partial) = (root.with_extension("downloads"), root.with_extension("partial"));
    let _ = fs::remove_dir_all(&downloads);
    fs::create_dir_all(&downloads)?;
    let mut download = Command::new("apt-get");
    shell::run(download.args(["download", "-qq"]).args(packages).current_dir(&downloads))?;
    for package in fs::read_dir(&downloads)? {
        shell::run(Command::new("dpkg").arg("-x").arg(package?.path()).arg(&partial))?;
    }
    fs::remove_dir_all(&downloads)?;
    Ok(fs::rename(&partial, root)?)
}

/// The first of `package`'s dependencies whose name passes `is_wanted`.
pub fn dependency(package: &str, is_wanted: impl Fn(&str) -> bool) -> anyhow::Result<String> {
    let list = Command::new("apt-cache").args(["depends", package]).output();
    let list = String::from_utf8(list.context("cannot run apt-cache")?.stdout)?;
    let found = list.split_whitespace().find(|word| *word != package && is_wanted(word));
    found.map(Into::into).with_context(|| format!("apt has no {package}; run `apt-get update`"))
}
