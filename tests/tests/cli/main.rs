//! `cargo gomutex`, as a user runs it.

mod lint;
mod outside;
mod page;
mod probe;
mod profile;
mod stored;
mod verdicts;

use std::path::PathBuf;
use std::process::Command;
use std::sync::LazyLock;

use gomutex_tests::process::run;
use gomutex_tests::project::{Project, build_folder, keep_bitcode, repository};

const STORED: &str = include_str!("../../fixtures/profile-v1.json");
/// A run of the shop example, in format version 2.
const SHOP: &str = include_str!("../../fixtures/profile-v2.json");

/// `cargo gomutex` with these arguments, in `project`.
fn gomutex(project: &Project, arguments: &str) -> Command {
    static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| {
        // `cargo xtask test` has built it already, from the same dependencies as these tests.
        if let Some(program) = std::env::var_os("GOMUTEX_TEST_COMMAND") {
            return program.into();
        }
        run(Command::new(env!("CARGO"))
            .args(["build", "--package", "cargo-gomutex"])
            .current_dir(repository()))
        .exits(0);
        build_folder().join("cargo-gomutex")
    });
    let mut command = project.command(&*PROGRAM, &format!("gomutex {arguments}"));
    if arguments.contains("--only gomutex") {
        keep_bitcode(&mut command);
    }
    command
}
