//! What to run in place of one call of the linker.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::Context;
use dashmap::DashMap;
use gomutex_profile::Coverage;
use tempfile::TempDir;

use super::compile::COVERAGE_EXTENSION;
use super::redirect;
use super::shim::{Answer, LinkSettings, Question};
use super::std_locks::{self, Symbols};
use super::toolchain::{self, Toolchain};

pub(super) struct Linker {
    folder: PathBuf,
    /// Changed inputs, which go when the run is over.
    copies: TempDir,
    /// The copy of a library, if it needs one. A workspace's tests mostly link the same libraries.
    libraries: DashMap<(PathBuf, SystemTime), Option<PathBuf>>,
}

impl Linker {
    pub(super) fn new(folder: PathBuf) -> anyhow::Result<Self> {
        fs::create_dir_all(folder.join("notes"))?;
        let copies = tempfile::Builder::new().prefix("link-").tempdir_in(&folder)?;
        Ok(Self { folder, copies, libraries: DashMap::new() })
    }

    pub(super) fn answer(&self, question: &Question<'_>) -> Answer {
        let Some(settings) = &question.link else { return Answer::default() };
        let arguments = expanded(&question.arguments);
        let output = arguments.iter().skip_while(|word| *word != "-o").nth(1);
        let name =
            output.and_then(|output| Path::new(output).file_name()).unwrap_or("a program".as_ref());
        let note = self.folder.join("notes").join(name);

        let probed = match &question.failure {
            Some(complaint) => Err(anyhow::anyhow!(toolchain::gist(complaint))),
            None => self.with_probe(question, settings, &arguments),
        };
        // A note outlasts this run, as the program does.
        let _ = match &probed {
            Ok(_) => fs::remove_file(note),
            Err(error) => fs::write(
                note,
                format!("{} was linked without the probe: {error:#}", name.display()),
            ),
        };
        let has_fallback = probed.is_ok();
        let arguments = probed.unwrap_or_else(|_| question.arguments.clone());
        Answer {
            has_fallback,
            link: None,
            command: [vec![settings.linker.clone().into()], arguments].concat(),
        }
    }

    pub(super) fn notes(&self) -> Vec<String> {
        let files = fs::read_dir(self.folder.join("notes")).into_iter().flatten().flatten();
        files.filter_map(|file| fs::read_to_string(file.path()).ok()).collect()
    }

    fn with_probe(
        &self,
        question: &Question<'_>,
        settings: &LinkSettings,
        arguments: &[OsString],
    ) -> anyhow::Result<Vec<OsString>> {
        let toolchain = Toolchain::ask(&settings.rustc, settings.target.clone(), question.folder)?;
        let input = |word: &OsString| {
            let path = question.folder.join(word);
            (path.extension().is_some_and(|extension| extension == "rlib" || extension == "o")
                && path.is_file())
            .then_some(path)
        };
        let inputs: Vec<_> = arguments.iter().map(input).collect();
        let library = inputs.iter().flatten().find(|path| is_std(path));
        // The probe needs std, and a shared library would link without it and then fail to load.
        let names_std = |word: &OsString| {
            let name = Path::new(word).file_name().unwrap_or_default().to_string_lossy();
            name.starts_with("libstd-") || name.starts_with("-lstd-")
        };
        anyhow::ensure!(arguments.iter().any(names_std), "it does not use the standard library");
        let symbols = library
            .ok_or("linked dynamically")
            .and_then(|library| std_locks::find(library, &toolchain));

        let mut coverage = coverage(inputs.iter().flatten());
        coverage.without_lto = settings.without_lto;
        match symbols {
            Ok(_) => coverage.watched.insert("std".into()),
            Err(reason) => coverage.unseen.insert(format!("std 1.{} ({reason})", toolchain.minor)),
        };
        let symbols = symbols.unwrap_or_default();
        let mut variables = vec![("GOMUTEX_COVERAGE".into(), serde_json::to_string(&coverage)?)];
        variables.extend(
            symbols.iter().map(|(symbol, name)| (format!("GOMUTEX_{name}"), symbol.clone())),
        );
        let probe = toolchain.build_probe(&self.folder, &variables, !symbols.is_empty())?;

        let mut changed = Vec::new();
        for (word, input) in arguments.iter().zip(&inputs) {
            let copy = input
                .as_ref()
                .filter(|_| !symbols.is_empty())
                .map(|path| self.redirected(path, &symbols));
            changed.push(copy.transpose()?.flatten().map_or(word.clone(), Into::into));
        }
        // Before the libraries, since it needs std, and its marks must win over the weak ones.
        let first_library =
            inputs.iter().position(|input| input.as_ref().is_some_and(|path| is_library(path)));
        let last_object = inputs.iter().rposition(Option::is_some);
        changed.insert(
            first_library.or(last_object).context("the linker has no inputs")?,
            probe.into(),
        );
        if arguments == question.arguments {
            Ok(changed)
        } else {
            Ok(vec![self.response_file(&changed)?])
        }
    }

    fn redirected(&self, path: &Path, symbols: &Symbols) -> anyhow::Result<Option<PathBuf>> {
        let make = || -> anyhow::Result<_> {
            let Some(changed) = redirect::file(&fs::read(path)?, symbols, is_std(path))? else {
                return Ok(None);
            };
            let copy = tempfile::tempdir_in(&self.copies)?
                .keep()
                .join(path.file_name().unwrap_or_default());
            fs::write(&copy, changed)?;
            Ok(Some(copy))
        };
        let entry = self.libraries.entry((path.into(), path.metadata()?.modified()?));
        Ok(entry
            .or_try_insert_with(make)
            .with_context(|| format!("cannot change a copy of {}", path.display()))?
            .clone())
    }

    fn response_file(&self, arguments: &[OsString]) -> anyhow::Result<OsString> {
        let mut text = Vec::new();
        for word in arguments {
            for byte in word.as_bytes() {
                text.extend(b"\\ \t'\"".contains(byte).then_some(b'\\').into_iter().chain([*byte]));
            }
            text.push(b'\n');
        }
        let (_, path) = tempfile::NamedTempFile::new_in(&self.copies)?.keep()?;
        fs::write(&path, text)?;
        Ok(OsString::from_iter(["@".as_ref(), path.as_os_str()]))
    }
}

fn is_library(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "rlib")
}

fn is_std(path: &Path) -> bool {
    is_library(path) && path.file_name().is_some_and(|name| name.as_bytes().starts_with(b"libstd-"))
}

/// What the compiler's wrapper noted beside the libraries.
fn coverage<'a>(inputs: impl Iterator<Item = &'a PathBuf>) -> Coverage {
    let mut coverage = Coverage::default();
    coverage.probed = true;
    for note in
        inputs.filter_map(|path| fs::read_to_string(path.with_extension(COVERAGE_EXTENSION)).ok())
    {
        coverage.watched.extend(note.strip_prefix('+').map(Into::into));
        coverage.unseen.extend(note.strip_prefix('-').map(Into::into));
    }
    coverage
}

/// When a command line is too long, rustc puts it in a file: one argument a line, with backslashes
/// before spaces and backslashes.
fn expanded(arguments: &[OsString]) -> Vec<OsString> {
    let expand = |word: &OsString| {
        let file = word
            .as_bytes()
            .strip_prefix(b"@")
            .and_then(|path| fs::read(OsStr::from_bytes(path)).ok());
        let Some(text) = file else { return vec![word.clone()] };
        let unescape = |line: &[u8]| {
            let mut bytes = line.iter().copied();
            let next = || {
                bytes.next().and_then(|byte| if byte == b'\\' { bytes.next() } else { Some(byte) })
            };
            OsString::from_vec(std::iter::from_fn(next).collect())
        };
        text.split(|byte| *byte == b'\n').filter(|line| !line.is_empty()).map(unescape).collect()
    };
    arguments.iter().flat_map(expand).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_response_file_reads_back_the_same() {
        let folder = tempfile::tempdir().unwrap();
        let arguments = ["-o", "a b/c\\d", "it's"].map(OsString::from);
        let linker = Linker::new(folder.path().into()).unwrap();
        assert_eq!(expanded(&[linker.response_file(&arguments).unwrap()]), arguments);
    }
}
