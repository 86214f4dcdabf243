//! Finding the slow paths of std's locks in its library.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use object::read::archive::ArchiveFile;

use super::toolchain::Toolchain;

/// The last release whose source was read. A later one is checked against its `rust-src`.
const NEWEST_KNOWN: u32 = 96;

/// The module under `std::sys::sync`, the type, the function, and the rest of its signature.
const FUNCTIONS: [[&str; 4]; 5] = [
    ["mutex", "Mutex", "lock_contended", "(&self) {"],
    ["mutex", "Mutex", "wake", "(&self) {"],
    ["rwlock", "RwLock", "read_contended", "(&self) {"],
    ["rwlock", "RwLock", "write_contended", "(&self) {"],
    ["rwlock", "RwLock", "wake_writer_or_readers", "(&self, mut state: Primitive) {"],
];

/// Each function's name by its symbol.
pub(super) type Symbols = BTreeMap<String, &'static str>;

/// An error is the reason why std's locks cannot be watched.
pub(super) fn find(library: &Path, toolchain: &Toolchain) -> Result<Symbols, &'static str> {
    if toolchain.minor > NEWEST_KNOWN {
        check_source(&toolchain.sysroot().unwrap_or_default())?;
    }
    let unreadable = "cannot read its library";
    let data = fs::read(library).map_err(|_| unreadable)?;
    let index = ArchiveFile::parse(&*data)
        .and_then(|archive| archive.symbols())
        .ok()
        .flatten()
        .ok_or(unreadable)?;
    let mut symbols = Symbols::new();
    for symbol in index.flatten().filter_map(|symbol| str::from_utf8(symbol.name()).ok()) {
        let path = format!("{:#}", rustc_demangle::demangle(symbol)).replace(['<', '>'], "");
        let is_it = |[module, kind, name, _]: &&[&str; 4]| {
            path == format!("std::sys::sync::{module}::futex::{kind}::{name}")
        };
        if path.contains("::futex::") {
            symbols.extend(
                FUNCTIONS.iter().find(is_it).map(|function| (symbol.to_owned(), function[2])),
            );
        }
    }
    let is_found_once =
        |function: &[&str; 4]| symbols.values().filter(|name| **name == function[2]).count() == 1;
    if FUNCTIONS.iter().all(is_found_once) { Ok(symbols) } else { Err("an unknown version") }
}

fn check_source(sysroot: &Path) -> Result<(), &'static str> {
    FUNCTIONS.iter().try_for_each(|[module, _, name, rest]| {
        let file = format!("lib/rustlib/src/rust/library/std/src/sys/sync/{module}/futex.rs");
        let source = fs::read_to_string(sysroot.join(file))
            .map_err(|_| "newer than the probe; `rustup component add rust-src` and `cargo clean` let it check the source")?;
        source.contains(&format!("    fn {name}{rest}")).then_some(()).ok_or("an unknown version")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newer_std_is_trusted_only_if_its_source_has_the_same_signatures() {
        let sysroot = tempfile::tempdir().unwrap();
        assert!(check_source(sysroot.path()).unwrap_err().contains("rust-src"));
        let write = |receiver: &str| {
            let source: String =
                FUNCTIONS.iter().map(|[.., name, rest]| format!("    fn {name}{rest}\n")).collect();
            for module in ["mutex", "rwlock"] {
                let folder = sysroot
                    .path()
                    .join("lib/rustlib/src/rust/library/std/src/sys/sync")
                    .join(module);
                fs::create_dir_all(&folder).unwrap();
                fs::write(folder.join("futex.rs"), source.replace("wake(&self", receiver)).unwrap();
            }
            check_source(sysroot.path())
        };
        assert_eq!(
            [write("wake(&self"), write("wake(&self, all: bool")],
            [Ok(()), Err("an unknown version")]
        );
    }
}
