//! Getting the probe into a program, as the wrapper of its compiler and of its linker.
//!
//! - Every crate is compiled with frame pointers and line tables, and without LTO.
//! - parking_lot, dashmap and tokio are compiled from a copy that has marks in its slow paths.
//! - std comes compiled, so at linking the calls of its slow paths are pointed at the probe.
//!
//! Whatever fails is done again the plain way, and the report says so.

mod compile;
mod link;
mod marks;
mod redirect;
mod shim;
mod std_locks;
mod toolchain;

use std::ffi::OsString;
use std::fs;
use std::hash::BuildHasher;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

use self::compile::Compiler;
use self::link::Linker;
use self::shim::{Answer, Question, Role};
use self::toolchain::Toolchain;
use super::Plan;

pub(super) struct Builder {
    compiler: Compiler,
    linker: Linker,
    wrapper: PathBuf,
}

impl Builder {
    pub(super) fn new(plan: &Plan<'_>) -> anyhow::Result<Self> {
        let config = cargo_config2::Config::load().context("cannot read Cargo's configuration")?;
        let setting = |key: &str, variable: &str, configured: Option<PathBuf>| {
            let given = std::env::var_os(variable).map(PathBuf::from);
            let chosen = given.or_else(|| from_command_line(&plan.configs, key)).or(configured);
            chosen.filter(|path| !path.as_os_str().is_empty())
        };
        let rustc = setting("rustc", "RUSTC", config.build.rustc.clone()).unwrap_or("rustc".into());
        let host = Toolchain::ask(&rustc, None, Path::new("."))?;
        let targets = config
            .build_target_for_cli(plan.targets.iter().map(|target| target.to_string_lossy()))?;
        for target in &targets {
            ensure!(
                toolchain::is_supported(target),
                "it works only on 64-bit Linux, and the target is {target}"
            );
        }

        // Cargo does not know that a wrapper changes its results, so each probe has a folder of its own.
        let identity = (env!("CARGO_PKG_VERSION"), toolchain::SOURCES, marks::identity());
        let hash = foldhash::quality::FixedState::default().hash_one(identity);
        let profile = format!("gomutex-{:06x}", hash >> 40);
        let folder = plan.scratch.join(&profile);
        fs::create_dir_all(&folder)
            .with_context(|| format!("cannot create {}", folder.display()))?;
        let wrapper = host.build_shim(&folder)?;
        let users_wrapper =
            setting("rustc-wrapper", "RUSTC_WRAPPER", config.build.rustc_wrapper.clone())
                // That of a `cargo gomutex` whose program runs this one.
                .filter(|wrapper| !wrapper.ends_with(toolchain::SHIM));
        Ok(Self {
            compiler: Compiler {
                profile,
                folder: folder.clone(),
                shim: wrapper.clone(),
                users_wrapper,
            },
            linker: Linker::new(folder)?,
            wrapper,
        })
    }

    pub(super) fn profile_name(&self) -> &str {
        &self.compiler.profile
    }

    pub(super) fn wrapper(&self) -> &Path {
        &self.wrapper
    }

    pub(super) fn answer(&self, question: &[u8]) -> Vec<u8> {
        let answer = Question::parse(question).map(|question| match question.role {
            Role::Rustc => self.compiler.answer(&question),
            Role::Linker => self.linker.answer(&question),
        });
        answer.map(Answer::into_bytes).unwrap_or_default()
    }

    /// Why programs were linked without the probe, in this run or an earlier one.
    pub(super) fn notes(&self) -> Vec<String> {
        self.linker.notes()
    }
}

/// The last value that `--config` gives to a key of the table `build`.
fn from_command_line(configs: &[OsString], key: &str) -> Option<PathBuf> {
    configs.iter().rev().find_map(|config| {
        let file = fs::read_to_string(config).ok();
        let table: toml::Table = file.as_deref().or(config.to_str())?.parse().ok()?;
        let program = table.get("build")?.get(key)?.as_str()?;
        // A path is relative to the folder above a file's own, or else to the current one.
        let base = file.and_then(|_| Path::new(config).parent()?.parent()).unwrap_or(Path::new(""));
        if program.contains('/') {
            std::path::absolute(base.join(program)).ok()
        } else {
            Some(program.into())
        }
    })
}
