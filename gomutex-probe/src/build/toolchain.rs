//! The user's compiler, and building the shim and the probe with it.

use std::fs;
use std::hash::{BuildHasher, Hash};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, ensure};

pub(super) const SHIM: &str = "gomutex-rustc";
/// The oldest Rust that compiles the probe is 1.this.
const OLDEST: u32 = 78;

macro_rules! sources {
    ($($name:literal),*) => { [$(($name, include_str!(concat!("../../runtime/", $name)))),*] };
}

pub(super) const SOURCES: [(&str, &str); 9] = sources![
    "attach.rs",
    "entry.rs",
    "layout.rs",
    "lib.rs",
    "os.rs",
    "record.rs",
    "shim.rs",
    "stack.rs",
    "std_locks.rs"
];

pub(super) fn is_supported(target: &str) -> bool {
    let rest = ["x86_64-", "aarch64-"].iter().find_map(|processor| target.strip_prefix(processor));
    rest.is_some_and(|rest| rest.ends_with("-linux-gnu") || rest.ends_with("-linux-musl"))
}

#[derive(Hash)]
pub(super) struct Toolchain {
    rustc: PathBuf,
    target: Option<String>,
    /// The answer to `-vV`.
    version: String,
    /// The number after "1.".
    pub(super) minor: u32,
    /// Where it runs, which may decide rustup's choice.
    folder: PathBuf,
}

impl Toolchain {
    pub(super) fn ask(rustc: &Path, target: Option<String>, folder: &Path) -> anyhow::Result<Self> {
        let version = output_of(Command::new(rustc).arg("-vV").current_dir(folder))?;
        let minor = version.split('.').nth(1).and_then(|minor| minor.parse().ok());
        let minor = minor.context("cannot tell the compiler's version")?;
        ensure!(minor >= OLDEST, "it needs Rust 1.{OLDEST}, and this is 1.{minor}");
        Ok(Self { rustc: rustc.into(), target, version, minor, folder: folder.into() })
    }

    fn command(&self) -> Command {
        let mut command = Command::new(&self.rustc);
        command.current_dir(&self.folder);
        command
    }

    pub(super) fn sysroot(&self) -> anyhow::Result<PathBuf> {
        Ok(output_of(self.command().arg("--print=sysroot"))?.trim_end().into())
    }

    pub(super) fn build_shim(&self, folder: &Path) -> anyhow::Result<PathBuf> {
        // It works with any compiler, whichever built it.
        self.build(folder, &folder.join(SHIM), "shim.rs", |rustc| rustc.arg("-Cstrip=debuginfo"))
            .context("cannot build the compiler's wrapper")
    }

    /// `variables` are what the probe's source asks the environment for.
    pub(super) fn build_probe(
        &self,
        folder: &Path,
        variables: &[(String, String)],
        watches_std: bool,
    ) -> anyhow::Result<PathBuf> {
        let hash = foldhash::quality::FixedState::default().hash_one((self, variables));
        self.build(folder, &folder.join(format!("probe-{hash:016x}.o")), "lib.rs", |rustc| {
            rustc.args(["--crate-type=lib", "--crate-name=gomutex_probe", "--emit=obj"]);
            rustc.args([
                "-Copt-level=3",
                "-Ccodegen-units=1",
                "-Cforce-frame-pointers=yes",
                "-Cembed-bitcode=no",
            ]);
            rustc.args(self.target.iter().flat_map(|target| ["--target", target]));
            rustc.args(watches_std.then_some("--cfg=std_locks")).envs(variables.iter().cloned())
        })
        .context("cannot compile the probe")
    }

    /// Builds `product` unless it is there. Several threads or commands may do so at once.
    fn build(
        &self,
        folder: &Path,
        product: &Path,
        root: &str,
        flags: impl FnOnce(&mut Command) -> &mut Command,
    ) -> anyhow::Result<PathBuf> {
        if !product.exists() {
            let work = tempfile::tempdir_in(folder)?;
            SOURCES.iter().try_for_each(|(name, text)| fs::write(work.path().join(name), text))?;
            let (mut rustc, made) = (self.command(), work.path().join("product"));
            rustc
                .arg(work.path().join(root))
                .args(["--edition=2021", "--cap-lints=allow", "-o"])
                .arg(&made);
            output_of(flags(&mut rustc))?;
            fs::rename(made, product)?;
        }
        Ok(product.into())
    }
}

fn output_of(command: &mut Command) -> anyhow::Result<String> {
    let program = Path::new(command.get_program()).display().to_string();
    let output =
        command.stdin(Stdio::null()).output().with_context(|| format!("cannot run {program}"))?;
    ensure!(output.status.success(), "{}", gist(&String::from_utf8_lossy(&output.stderr)));
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

/// The line of a tool's complaint that says most.
pub(super) fn gist(complaint: &str) -> String {
    let mut lines = complaint.lines().filter(|line| !line.trim().is_empty());
    let line = lines.clone().find(|line| line.contains("error") || line.contains("undefined"));
    line.or_else(|| lines.next()).unwrap_or("it failed").trim().chars().take(300).collect()
}
