//! The `.crate` files of the published crates.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::ensure;

use crate::shell;

/// The files that every published crate has in its own folder.
const REQUIRED: [&str; 3] = ["README.md", "LICENSE-MIT", "LICENSE-APACHE"];

pub struct Archive {
    /// The name of the crate, and of its folder in the repository.
    pub name: String,
    /// The name and the version, which is the archive's one top-level folder.
    stem: String,
    file: PathBuf,
}

/// The archives in `folder` of the crates that are to be published.
pub fn published(folder: &Path) -> anyhow::Result<Vec<Archive>> {
    let mut archives = Vec::new();
    for entry in fs::read_dir(shell::root())? {
        let entry = entry?;
        let manifest = fs::read_to_string(entry.path().join("Cargo.toml"));
        if manifest.is_ok_and(|manifest| !manifest.contains("publish = false")) {
            let name = entry.file_name().to_string_lossy().into_owned();
            let stem = format!("{name}-{}", env!("CARGO_PKG_VERSION"));
            archives.push(Archive { file: folder.join(format!("{stem}.crate")), name, stem });
        }
    }
    Ok(archives)
}

impl Archive {
    /// Checks that the archive has the required files, and every other file of the crate.
    pub fn check_files(&self) -> anyhow::Result<()> {
        let mut missing = BTreeSet::from(REQUIRED.map(PathBuf::from));
        add_files(&shell::root().join(&self.name), Path::new(""), &mut missing)?;
        for packed in shell::output(Command::new("tar").arg("-tzf").arg(&self.file))?.lines() {
            missing.remove(Path::new(packed).strip_prefix(&self.stem)?);
        }
        ensure!(missing.is_empty(), "the package {} lacks {missing:?}", self.name);
        Ok(())
    }

    /// Unpacks the crate in `folder`, and returns the crate's own folder there.
    pub fn unpack(&self, folder: &Path) -> anyhow::Result<PathBuf> {
        shell::output(Command::new("tar").arg("-xzf").arg(&self.file).current_dir(folder))?;
        Ok(folder.join(&self.stem))
    }
}

/// Adds the files under `folder` in a crate, except for hidden ones and for top-level folders such as
/// `check` and `page-check`, which only lint the crate.
fn add_files(krate: &Path, folder: &Path, files: &mut BTreeSet<PathBuf>) -> anyhow::Result<()> {
    for entry in fs::read_dir(krate.join(folder))? {
        let name = entry?.file_name().to_string_lossy().into_owned();
        let only_lints = name.ends_with("check") && folder.as_os_str().is_empty();
        if name.starts_with('.') || only_lints {
            continue;
        }
        let path = folder.join(name);
        if krate.join(&path).is_dir() {
            add_files(krate, &path, files)?;
        } else {
            files.insert(path);
        }
    }
    Ok(())
}
