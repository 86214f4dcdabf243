//! What the lints need from a `Cargo.toml`. Cargo is not asked, so that any folder of sources will do.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};

use toml::{Table, Value};

#[derive(Clone)]
pub(super) struct Manifest {
    pub(super) edition: u16,
    /// The name under which its tests and binaries know its library.
    pub(super) library: Option<String>,
    pub(super) library_file: PathBuf,
    /// The real names of renamed dependencies, by the name that the package's code uses.
    pub(super) renamed: HashMap<String, String>,
    /// The package's path dependencies. A renamed one has the name that the package's code uses.
    pub(super) local: Vec<(Option<String>, PathBuf)>,
}

/// The settings for files that are in no package.
impl Default for Manifest {
    fn default() -> Self {
        Self {
            // The newest edition drops guards soonest, so assuming it raises the fewest false
            // alarms.
            edition: 2024,
            library: None,
            library_file: "src/lib.rs".into(),
            renamed: HashMap::new(),
            local: Vec::new(),
        }
    }
}

fn parse(folder: &Path) -> Option<Value> {
    let text = fs::read_to_string(folder.join("Cargo.toml")).ok()?;
    text.trim_start_matches('\u{feff}').parse::<Table>().ok().map(Value::from)
}

fn text<'a>(table: &'a Value, keys: &[&str]) -> Option<&'a str> {
    keys.iter().try_fold(table, |value, key| value.get(key))?.as_str()
}

pub(super) fn read(root: &Path) -> Manifest {
    let mut manifest = Manifest::default();
    let Some(own) = parse(root).filter(|own| own.get("package").is_some()) else { return manifest };
    let workspace = root
        .ancestors()
        .find_map(|folder| Some((folder, parse(folder)?.get("workspace")?.clone())));
    let library = text(&own, &["lib", "name"]).or(text(&own, &["package", "name"]));
    manifest.library = library.map(|name| name.replace('-', "_"));
    manifest.library_file = text(&own, &["lib", "path"]).map_or(manifest.library_file, Into::into);
    let edition = match own["package"].get("edition") {
        Some(Value::Table(_)) => {
            workspace.as_ref().and_then(|(_, shared)| text(shared, &["package", "edition"]))
        }
        Some(edition) => edition.as_str(),
        None => Some("2015"),
    };
    manifest.edition = edition.and_then(|year| year.parse().ok()).unwrap_or(manifest.edition);

    let platforms = own.get("target").and_then(Value::as_table).into_iter().flat_map(Table::values);
    let tables = Vec::from_iter(platforms.chain([&own]));
    let lists = ["dependencies", "dev-dependencies", "build-dependencies"];
    let lists = lists.iter().flat_map(|key| tables.iter().filter_map(move |table| table.get(key)));
    for (name, entry) in lists.filter_map(Value::as_table).flatten() {
        let inherited = workspace.as_ref().filter(|_| entry.get("workspace").is_some());
        let inherited = inherited
            .and_then(|(folder, shared)| Some((*folder, shared.get("dependencies")?.get(name)?)));
        let (folder, entry) = inherited.unwrap_or((root, entry));
        let (name, real) = (name.replace('-', "_"), text(entry, &["package"]));
        manifest.renamed.extend(real.map(|real| (name.clone(), real.replace('-', "_"))));
        let path = text(entry, &["path"]).and_then(|path| folder.join(path).canonicalize().ok());
        manifest.local.extend(path.map(|path| (real.map(|_| name), path)));
    }
    manifest
}
