//! Debian's newest compiler, unpacked in the target folder. It comes with the standard library's source,
//! so it can build that for any platform.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Context;

use crate::shell;

/// Has `cargo` use that compiler.
pub fn build_std(cargo: &mut Command) -> anyhow::Result<()> {
    let usr = unpacked()?.join("usr");
    let others = std::env::var_os("PATH").unwrap_or_default();
    let path = [usr.join("bin")].into_iter().chain(std::env::split_paths(&others));
    let libraries = [usr.join("lib"), usr.join("lib/x86_64-linux-gnu")];
    cargo
        .arg("-Zbuild-std")
        .env("RUSTC_BOOTSTRAP", "1")
        .env("RUSTC", usr.join("bin/rustc"))
        .env("LD_LIBRARY_PATH", std::env::join_paths(libraries)?)
        // Cargo looks for `cargo-clippy` in its own home first, unless the path has that later.
        .env("PATH", std::env::join_paths(path)?);
    Ok(())
}

fn unpacked() -> anyhow::Result<PathBuf> {
    let folder = shell::target().join("tools/debian-rust");
    let (root, downloads) = (folder.join("root"), folder.join("downloads"));
    if root.exists() {
        return Ok(root);
    }
    let _ = fs::remove_dir_all(&downloads);
    fs::create_dir_all(&downloads)?;
    // Two of the packages have a version in their names.
    let runtime = dependency("libstd-rust-web-dev", "libstd-rust-web-1")?;
    let llvm = dependency(&runtime, "libllvm")?;
    let packages = ["rustc-web", "rust-web-clippy", "rust-web-src", "libstd-rust-web-dev"];
    let mut download = Command::new("apt-get");
    download.args(["download", "-qq", &runtime, &llvm, "libz3-4", "libedit2", "libxml2"]);
    shell::run(download.args(packages).current_dir(&downloads))?;

    let partial = folder.join("partial");
    for package in fs::read_dir(&downloads)? {
        shell::run(Command::new("dpkg").arg("-x").arg(package?.path()).arg(&partial))?;
    }
    fs::remove_dir_all(&downloads)?;
    fs::rename(&partial, &root)?;
    link_source(&root.join("usr"))?;
    Ok(root)
}

/// The first of `package`'s dependencies whose name starts like this.
fn dependency(package: &str, start: &str) -> anyhow::Result<String> {
    let list = Command::new("apt-cache").args(["depends", package]).output();
    let list = String::from_utf8(list.context("cannot run apt-cache")?.stdout)?;
    let found = list.split_whitespace().find(|word| word.starts_with(start) && *word != package);
    found.map(Into::into).with_context(|| format!("apt has no {package}; run `apt-get update`"))
}

/// Debian's link to the source may be absolute.
fn link_source(usr: &Path) -> anyhow::Result<()> {
    let link = usr.join("lib/rustlib/src/rust");
    if !link.join("library").exists() {
        let source = fs::read_dir(usr.join("src"))?.next().context("there is no source")??.path();
        shell::run(Command::new("ln").arg("-sfn").arg(source).arg(link))?;
    }
    Ok(())
}
