//! Installs the command as a user would, and has it profile a project outside the checkout.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, ensure};

use super::archives::Archive;
use crate::shell;

const MANIFEST: &str = "[package]\nname = 'sample'\nedition = '2024'\n[workspace]\n";

/// Four threads queue for one of std's locks.
const PROGRAM: &str = "
static POOL: std::sync::Mutex<u32> = std::sync::Mutex::new(0);

#[inline(never)]
fn refill() {
    let mut pool = POOL.lock().unwrap();
    std::thread::sleep(std::time::Duration::from_millis(5));
    *pool += 1;
}

fn main() {
    let start = std::sync::Barrier::new(4);
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                start.wait();
                (0..25).for_each(|_| refill());
            });
        }
    });
}
";

/// Cargo, building in `target` with the same settings whichever manifest it finds.
pub fn cargo(arguments: &str, target: &Path) -> Command {
    let mut cargo = shell::cargo(arguments);
    cargo
        .env("CARGO_TARGET_DIR", target)
        .env("CARGO_PROFILE_DEV_DEBUG", "false")
        .env("CARGO_INCREMENTAL", "0");
    cargo
}

pub struct Installer {
    target: PathBuf,
    /// A temporary folder outside the checkout, which is removed when this is dropped.
    outside: PathBuf,
}

impl Installer {
    pub fn new(target: PathBuf) -> anyhow::Result<Self> {
        let outside = std::env::temp_dir().join(format!("gomutex-package-{}", std::process::id()));
        fs::create_dir(&outside).with_context(|| format!("cannot create {}", outside.display()))?;
        Ok(Self { target, outside })
    }

    pub fn try_packages(&self, archives: &[Archive]) -> anyhow::Result<()> {
        let sources = self.outside.join("sources");
        fs::create_dir(&sources)?;
        let mut install = self.install();
        for archive in archives {
            let folder = archive.unpack(&sources)?;
            match &*archive.name {
                "cargo-gomutex" => install.arg("--path").arg(folder),
                // The other packages stand in for those that the registry will have.
                name => install.arg(format!("--config=patch.crates-io.{name}.path={folder:?}")),
            };
        }
        shell::run(&mut install)?;
        // An installed command must not need its sources.
        fs::remove_dir_all(sources)?;
        self.profile("from-packages")
    }

    /// This installs the last commit, without any changes since.
    pub fn try_git(&self) -> anyhow::Result<()> {
        let url = format!("file://{}", shell::root().display());
        shell::run(self.install().args(["--git", &url, "cargo-gomutex"]))?;
        self.profile("from-git")
    }

    fn install(&self) -> Command {
        let mut install = cargo("install --debug --force --root .", &self.target);
        install.current_dir(&self.outside);
        install
    }

    /// Profiles a new project in the folder `name`, and checks the report.
    fn profile(&self, name: &str) -> anyhow::Result<()> {
        let project = self.outside.join(name);
        fs::create_dir_all(project.join("src"))?;
        fs::write(project.join("Cargo.toml"), MANIFEST)?;
        fs::write(project.join("src/main.rs"), PROGRAM)?;

        let mut command = Command::new(self.outside.join("bin/cargo-gomutex"));
        command.args(["gomutex", "profile", "--out", "out"]).env_remove("CARGO_TARGET_DIR");
        shell::run(command.current_dir(&project))?;
        for file in ["summary.json", "report.html"] {
            let report = fs::read_to_string(project.join("out").join(file))?;
            for part in ["sample::POOL", "sample::refill", "bottleneck"] {
                ensure!(report.contains(part), "{file} does not have {part:?}");
            }
        }
        Ok(())
    }
}

impl Drop for Installer {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.outside);
    }
}
