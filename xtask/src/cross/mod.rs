//! `cargo xtask cross`: the locks and the profiler on other platforms, from an x86-64 Linux machine.

mod debian;
mod wine;

use std::ffi::OsString;
use std::process::Command;

use anyhow::{Context, ensure};

use crate::{shell, tools};

struct Platform {
    name: &'static str,
    target: &'static str,
    /// The linker and the emulator, each with the Debian packages that it needs. None to only compile.
    tools: Option<[(&'static str, &'static str); 2]>,
}

const PLATFORMS: [Platform; 3] = [
    Platform {
        name: "arm",
        target: "aarch64-unknown-linux-gnu",
        tools: Some([
            ("aarch64-linux-gnu-gcc", "gcc-aarch64-linux-gnu libc6-dev-arm64-cross"),
            ("qemu-aarch64", "qemu-user"),
        ]),
    },
    Platform {
        name: "windows",
        target: "x86_64-pc-windows-gnu",
        tools: Some([("x86_64-w64-mingw32-gcc", "gcc-mingw-w64-x86-64"), ("wine", "wine wine64")]),
    },
    Platform { name: "macos", target: "aarch64-apple-darwin", tools: None },
];

const TESTS: [&str; 2] = [
    "test --package gomutex --test lock",
    "test --package gomutex --features trace,arc_lock --test accuracy",
];
/// Every published crate. The others are for Linux alone.
const CLIPPY: &str = "clippy --all-features --package cargo-gomutex --package gomutex \
     --package gomutex-lint --package gomutex-macros --package gomutex-order --package gomutex-probe \
     --package gomutex-process --package gomutex-profile --package gomutex-trace";

pub fn run(arguments: &[OsString]) -> anyhow::Result<()> {
    for name in arguments {
        let is_known = PLATFORMS.iter().any(|platform| platform.name == name);
        ensure!(is_known, "there is no platform {name:?}; choose from arm, windows and macos");
    }
    let is_chosen = |platform: &&Platform| {
        arguments.is_empty() || arguments.iter().any(|name| name == platform.name)
    };
    PLATFORMS.iter().filter(is_chosen).try_for_each(Platform::check)
}

impl Platform {
    fn check(&self) -> anyhow::Result<()> {
        for (program, packages) in self.tools.iter().flatten() {
            tools::on_path(program).with_context(|| {
                format!("{program} is not on the path; on Debian, `apt-get install {packages}`")
            })?;
        }
        if self.tools.is_some() {
            TESTS.iter().try_for_each(|tests| shell::run(&mut self.cargo(tests)?))?;
        }
        // On Linux the command's own source is the same for every processor.
        if !self.target.contains("linux") {
            // Where thread-locals are the system's own, clippy overlooks that they are `const` already.
            let lints = ["--", "-Dwarnings", "-Aclippy::missing_const_for_thread_local"];
            shell::run(self.cargo(CLIPPY)?.args(lints))?;
        }
        Ok(())
    }

    fn has_standard_library(&self) -> bool {
        let mut rustc = Command::new(std::env::var_os("RUSTC").unwrap_or("rustc".into()));
        rustc.args(["--print", "target-libdir", "--target", self.target]);
        let folder =
            rustc.output().map(|output| String::from_utf8_lossy(&output.stdout).into_owned());
        folder.is_ok_and(|folder| std::path::Path::new(folder.trim_end()).is_dir())
    }

    fn cargo(&self, arguments: &str) -> anyhow::Result<Command> {
        let mut cargo = shell::cargo(arguments);
        cargo
            .args(["--target", self.target])
            .env("CARGO_TARGET_DIR", shell::target().join("cross"));
        if !self.has_standard_library() {
            debian::build_std(&mut cargo).with_context(|| {
                format!("cannot use Debian's compiler; try `rustup target add {}`", self.target)
            })?;
        }
        if let Some([(linker, _), (emulator, _)]) = self.tools {
            let prefix = format!("CARGO_TARGET_{}", self.target.replace('-', "_").to_uppercase());
            cargo.env(format!("{prefix}_LINKER"), linker).env(format!("{prefix}_RUNNER"), emulator);
            match emulator {
                "wine" => wine::prepare(&mut cargo, linker)?,
                _ => _ = cargo.env("QEMU_LD_PREFIX", "/usr/aarch64-linux-gnu"),
            }
        }
        Ok(cargo)
    }
}
