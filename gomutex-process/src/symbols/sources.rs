//! Shortens the paths in debug information, so that they are the same on every machine.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use gomutex_profile::code;

/// Where the workspace and its dependencies have their sources.
#[derive(Debug, Default)]
pub struct Sources {
    /// The workspace's folder.
    pub root: PathBuf,
    /// The `name-version` of each package from a registry, git or a vendored copy, by its folder.
    pub dependencies: HashMap<PathBuf, String>,
}

impl Sources {
    /// Makes `file` relative to the workspace, or has it start with its package's name and version.
    pub(super) fn shorten(&self, file: &str) -> String {
        let path = self.root.join(file);
        let in_dependency = path.ancestors().find_map(|folder| {
            Some(Path::new(self.dependencies.get(folder)?).join(path.strip_prefix(folder).ok()?))
        });
        let short = Path::new(code::short_path(file));
        let short =
            in_dependency.as_deref().unwrap_or(short.strip_prefix(&self.root).unwrap_or(short));
        short.to_string_lossy().into_owned()
    }
}
