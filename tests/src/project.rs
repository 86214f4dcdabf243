//! Cargo projects outside the checkout, as users have them.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

/// The checkout.
pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// The folder that the running test's profile is built in, such as `target/debug`.
pub fn build_folder() -> PathBuf {
    std::env::current_exe().unwrap().ancestors().nth(2).unwrap().to_owned()
}

/// The path of an outside program, from `cargo xtask test`, or else its usual name.
pub fn tool(name: &str) -> Command {
    Command::new(
        std::env::var_os(format!("GOMUTEX_TEST_{}", name.to_uppercase())).unwrap_or(name.into()),
    )
}

/// Has a build keep its bitcode, so that a program can be linked with LTO from the same libraries.
///
/// Every build in the profile `gomutex` needs this, or else Cargo compiles the dependencies twice.
pub fn keep_bitcode(build: &mut Command) -> &mut Command {
    build.env("RUSTFLAGS", "-Cembed-bitcode=yes")
}

/// A project in a temporary folder whose path has a space and an accent.
#[derive(Debug)]
pub struct Project(TempDir);

impl Project {
    /// A package called `name`. `manifest` follows `[dependencies]`, with `GOMUTEX` standing for the
    /// path key of that crate.
    ///
    /// All projects share one target folder, so their names must differ. Dependencies are not
    /// optimised, to keep the builds short.
    pub fn new(name: &str, manifest: &str) -> Self {
        let project = Self(tempfile::Builder::new().prefix("projet é ").tempdir().unwrap());
        let rest = "[workspace]\n[profile.release]\nstrip = true\n[profile.release.package.'*']\nopt-level = 0\ndebug = false\n";
        project.package("", name, &format!("{manifest}\n{rest}"));
        fs::copy(repository().join("Cargo.lock"), project.path("Cargo.lock")).unwrap();
        project
    }

    /// Adds a package's manifest in `folder`.
    pub fn package(&self, folder: &str, name: &str, manifest: &str) -> &Self {
        let manifest =
            manifest.replace("GOMUTEX", &format!("path = {:?}", repository().join("gomutex")));
        let head = format!(
            "[package]\nname = {name:?}\nversion = \"0.1.0\"\nedition = \"2024\"\n[dependencies]\n"
        );
        self.file(Path::new(folder).join("Cargo.toml"), &(head + &manifest))
    }

    /// Adds a file.
    pub fn file(&self, name: impl AsRef<Path>, content: &str) -> &Self {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
        self
    }

    /// The full path of a file in the project.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(name)
    }

    /// The content of a file in the project.
    #[track_caller]
    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// The target folder of all projects.
    pub fn target() -> PathBuf {
        build_folder().with_file_name("test-projects")
    }

    /// `program`, to be run in the project with `arguments`, which spaces separate.
    pub fn command(&self, program: impl AsRef<Path>, arguments: &str) -> Command {
        let mut command = Command::new(program.as_ref());
        command.args(arguments.split_whitespace()).current_dir(self.0.path());
        command
            .env("CARGO_TARGET_DIR", Self::target())
            .env("CARGO_INCREMENTAL", "0")
            .env_remove("CARGO_TERM_COLOR");
        command
    }

    /// Cargo, likewise.
    pub fn cargo(&self, arguments: &str) -> Command {
        self.command(env!("CARGO"), arguments)
    }

    /// Cargo, for a build in the profile `gomutex`, which `arguments` must choose.
    ///
    /// That is the profile of `cargo gomutex profile --only gomutex`. Cargo compiles every dependency
    /// anew for each profile, so the tests keep to this one where they can.
    pub fn shared_build(&self, arguments: &str) -> Command {
        let mut cargo = self.cargo(arguments);
        keep_bitcode(&mut cargo)
            .env("CARGO_PROFILE_GOMUTEX_INHERITS", "release")
            .env("CARGO_PROFILE_GOMUTEX_DEBUG", "limited")
            .env("CARGO_PROFILE_GOMUTEX_STRIP", "false");
        cargo
    }
}
