//! A copy of a package in which some files are changed.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::hash::BuildHasher;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

/// A package's changed files, by their paths within it.
#[derive(Hash)]
pub(in crate::build) struct Marked {
    pub(super) package: PathBuf,
    pub(super) files: BTreeMap<PathBuf, String>,
}

impl Marked {
    /// Makes the copy under `parent`, and returns its folder. Unchanged files are links to the originals.
    pub(in crate::build) fn write(&self, parent: &Path) -> io::Result<PathBuf> {
        let hash = foldhash::quality::FixedState::default().hash_one(self);
        let copy = parent.join(format!("marked-{hash:016x}"));
        if !copy.exists() {
            let work = tempfile::tempdir_in(parent)?;
            self.mirror(Path::new(""), work.path())?;
            for (name, text) in &self.files {
                let mut file = File::create_new(work.path().join(name))?;
                file.write_all(text.as_bytes())?;
                // A file that is newer than the start of its build makes Cargo build again.
                file.set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(1))?;
            }
            fs::rename(work.path(), &copy)
                .or_else(|error| if copy.exists() { Ok(()) } else { Err(error) })?;
        }
        Ok(copy)
    }

    fn mirror(&self, folder: &Path, copy: &Path) -> io::Result<()> {
        for entry in fs::read_dir(self.package.join(folder))? {
            let name = folder.join(entry?.file_name());
            if !self.files.keys().any(|file| file.starts_with(&name)) {
                std::os::unix::fs::symlink(self.package.join(&name), copy.join(&name))?;
            } else if !self.files.contains_key(&name) {
                fs::create_dir(copy.join(&name))?;
                self.mirror(&name, copy)?;
            }
        }
        Ok(())
    }
}
