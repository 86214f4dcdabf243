//! Finding Rust files, and the package that each belongs to.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::anyhow;
use toml::{Table, Value};

pub(super) struct Package {
    pub(super) files: Vec<File>,
    pub(super) names: Names,
}

pub(super) struct File {
    pub(super) path: PathBuf,
    /// Other files of the package are read for their declarations alone.
    pub(super) is_asked_for: bool,
}

#[derive(Default)]
pub(super) struct Names {
    /// The names under which the package's code knows gomutex.
    pub(super) gomutex: Vec<String>,
    /// The name under which its tests and binaries know its library.
    pub(super) library: Option<String>,
}

pub(super) fn find(paths: &[PathBuf], assumed: &[String]) -> (Vec<Package>, Vec<anyhow::Error>) {
    let mut errors = Vec::new();
    let mut packages = BTreeMap::<PathBuf, BTreeMap<PathBuf, bool>>::new();
    for path in paths {
        match path.canonicalize() {
            Ok(path) => {
                for file in rust_files(&path, &mut errors) {
                    packages.entry(package_root(&file)).or_default().insert(file, true);
                }
            }
            Err(error) => errors.push(anyhow!("cannot read {}: {error}", path.display())),
        }
    }
    let packages = packages.into_iter().map(|(root, mut files)| {
        if root.join("Cargo.toml").is_file() {
            for file in rust_files(&root.join("src"), &mut Vec::new()) {
                files.entry(file).or_insert(false);
            }
        }
        let mut names = names(&root);
        names.gomutex.extend(assumed.iter().map(|name| name.replace('-', "_")));
        Package {
            files: files
                .into_iter()
                .map(|(path, is_asked_for)| File { path, is_asked_for })
                .collect(),
            names,
        }
    });
    (packages.collect(), errors)
}

/// `path` itself, or the `.rs` files under it that are not hidden, ignored by git, or build output.
fn rust_files(path: &Path, errors: &mut Vec<anyhow::Error>) -> Vec<PathBuf> {
    if !path.is_dir() {
        return Vec::from_iter(path.exists().then(|| path.to_owned()));
    }
    let mut walk = ignore::WalkBuilder::new(path);
    walk.filter_entry(|entry| {
        !(entry.file_type().is_some_and(|kind| kind.is_dir())
            && entry.path().join("CACHEDIR.TAG").exists())
    });
    let entries =
        walk.build().filter_map(|entry| entry.map_err(|error| errors.push(error.into())).ok());
    entries
        .map(ignore::DirEntry::into_path)
        .filter(|path| path.extension().is_some_and(|end| end == "rs") && path.is_file())
        .collect()
}

/// The nearest folder with a manifest, or else the file's own.
fn package_root(file: &Path) -> PathBuf {
    let mut folders = file.ancestors().skip(1);
    folders
        .clone()
        .find(|folder| folder.join("Cargo.toml").is_file())
        .or(folders.next())
        .unwrap_or(file)
        .to_owned()
}

fn manifest(folder: &Path) -> Option<Value> {
    let text = fs::read_to_string(folder.join("Cargo.toml")).ok()?;
    text.trim_start_matches('\u{feff}').parse::<Table>().ok().map(Value::from)
}

fn names(root: &Path) -> Names {
    let mut names = Names { gomutex: vec!["gomutex".into()], library: None };
    let Some(own) = manifest(root) else { return names };
    let library =
        ["lib", "package"].into_iter().find_map(|table| own.get(table)?.get("name")?.as_str());
    names.library = library.map(|name| name.replace('-', "_"));

    let workspace = root.ancestors().find_map(|folder| manifest(folder)?.get("workspace").cloned());
    let platforms = own.get("target").and_then(Value::as_table).into_iter().flat_map(Table::values);
    let lists = platforms.chain([&own]).flat_map(|table| {
        ["dependencies", "dev-dependencies", "build-dependencies"].map(|key| table.get(key))
    });
    for (name, entry) in lists.flatten().filter_map(Value::as_table).flatten() {
        let inherited =
            entry.get("workspace").and_then(|_| workspace.as_ref()?.get("dependencies")?.get(name));
        if inherited.unwrap_or(entry).get("package").and_then(Value::as_str) == Some("gomutex") {
            names.gomutex.push(name.replace('-', "_"));
        }
    }
    names
}
