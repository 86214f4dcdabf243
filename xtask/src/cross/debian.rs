//! Debian's newest compiler, unpacked in the target folder. It comes with the standard library's source,
//! so it can build that for any platform.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Context;

use crate::{apt, shell};

/// Has `cargo` use that compiler.
pub fn build_std(cargo: &mut Command) -> anyhow::Result<()> {
    let usr = unpacked()?.join("usr");
    let others = std::env::var_os("PATH").unwrap_or_default();
    let path = [usr.join("bin")].into_iter().chain(std::env::split_paths(&others));
    let libraries = [usr.join("lib"), usr.join("lib/x86_64-linux-gnu")];
    cargo
        .arg("-Zbuild-std")
        // This leaves out std's symbolizer, which is slow to build. The recorder has its own.
        .arg("-Zbuild-std-features=panic-unwind")
        .env("RUSTC_BOOTSTRAP", "1")
        .env("RUSTC", usr.join("bin/rustc"))
        .env("LD_LIBRARY_PATH", std::env::join_paths(libraries)?)
        // Cargo looks for `cargo-clippy` in its own home first, unless the path has that later.
        .env("PATH", std::env::join_paths(path)?);
    Ok(())
}

fn unpacked() -> anyhow::Result<PathBuf> {
    let root = shell::target().join("tools/debian-rust/root");
    if !root.exists() {
        // Two of the packages have a version in their names.
        let runtime =
            apt::dependency("libstd-rust-web-dev", |name| name.starts_with("libstd-rust-web-1"))?;
        let llvm = apt::dependency(&runtime, |name| name.starts_with("libllvm"))?;
        let compiler = ["rustc-web", "rust-web-clippy", "rust-web-src", "libstd-rust-web-dev"];
        let libraries = [&runtime, &llvm, "libz3-4", "libedit2", "libxml2"];
        apt::unpack(&[&compiler[..], &libraries].concat(), &root)?;
        link_source(&root.join("usr"))?;
    }
    Ok(root)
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
