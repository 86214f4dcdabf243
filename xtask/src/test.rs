//! `cargo xtask test`.
//!
//! Cargo unifies the features of all packages in one command, so each configuration has its own.

use std::process::Command;

use crate::{shell, tools};

pub fn run() -> anyhow::Result<()> {
    // Tests that need an outside program are marked `ignore`, and have `with_<program>` in their names.
    let mut profiler = shell::cargo(
        "test --package gomutex-tests --package gomutex-examples --features trace -- --include-ignored",
    );
    let mut skipped = Vec::new();
    for (name, path) in [
        ("go", tools::go()),
        ("chromium", tools::chromium()),
        ("nextest", tools::nextest()),
        ("mold", tools::mold()),
    ] {
        match path {
            Ok(path) => profiler.env(format!("GOMUTEX_TEST_{}", name.to_uppercase()), path),
            Err(error) if std::env::var_os("CI").is_some() => return Err(error),
            Err(error) => {
                skipped.push(format!("{error:#}"));
                profiler.args(["--skip", &format!("with_{name}")])
            }
        };
    }

    let commands = [
        shell::cargo("test --package gomutex --features arc_lock,serde"),
        shell::cargo("test --package gomutex --features trace,arc_lock --test accuracy"),
        with_cfg("gomutex_portable", "test --package gomutex --no-default-features --test lock"),
        with_cfg("gomutex_loom", "test --package gomutex --no-default-features --lib --release"),
        shell::cargo(
            "test --all-features --package cargo-gomutex --package gomutex-lint --package gomutex-probe \
             --package gomutex-process --package gomutex-profile --package gomutex-trace",
        ),
        shell::cargo("test --package gomutex-tests"),
        profiler,
        shell::cargo("test --package gomutex-tests --features check --test check"),
        shell::cargo("test --package gomutex-tests --features check,trace --test check"),
    ];
    for mut command in commands {
        shell::run(&mut command)?;
    }
    for reason in skipped {
        eprintln!("note: some tests were skipped because {reason}");
    }
    Ok(())
}

/// In a target folder of its own, because other flags would rebuild everything in the usual one.
fn with_cfg(cfg: &str, arguments: &str) -> Command {
    let mut command = shell::cargo(arguments);
    command
        .env("RUSTFLAGS", format!("--cfg {cfg}"))
        .env("CARGO_TARGET_DIR", shell::target().join(cfg));
    command
}
