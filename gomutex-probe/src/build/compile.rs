//! What to run in place of one call of rustc.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::path::{Path, PathBuf};

use super::marks;
use super::shim::{Answer, LinkSettings, Question};
use super::toolchain;

/// Beside a library, a file with this extension says whether its locks are watched.
pub(super) const COVERAGE_EXTENSION: &str = "gomutex";

/// Crates with locks of their own that the probe does not know.
const OTHER_LOCK_CRATES: [&str; 13] = [
    "async-lock",
    "async-mutex",
    "async-rwlock",
    "fast-async-mutex",
    "futures-intrusive",
    "futures-locks",
    "maitake-sync",
    "saa",
    "scc",
    "simple-mutex",
    "spin",
    "spinning_top",
    "usync",
];

pub(super) struct Compiler {
    /// The start of the name of the Cargo profiles that get the probe.
    pub(super) profile: String,
    pub(super) folder: PathBuf,
    pub(super) shim: PathBuf,
    pub(super) users_wrapper: Option<PathBuf>,
}

impl Compiler {
    pub(super) fn answer(&self, question: &Question<'_>) -> Answer {
        let mut answer = Answer::default();
        let mut line = CommandLine(question.arguments.clone());
        if self.is_for_the_program(&line) {
            let without_lto = line
                .remove_option("lto")
                .is_some_and(|lto| !["off", "no", "n", "false"].contains(&&*lto));
            line.remove_option("linker-plugin-lto");
            line.remove_option("split-debuginfo");
            line.remove_option("strip");
            let is_full = line
                .remove_option("debuginfo")
                .is_some_and(|level| level == "2" || level == "full");
            line.push(if is_full { "-Cdebuginfo=2" } else { "-Cdebuginfo=1" });
            line.push("-Cforce-frame-pointers=yes");

            let is_program = line.0.iter().any(|word| word == "--test")
                || line.values("--crate-type").next().is_none();
            let links = is_program
                || line.values("--crate-type").any(|kind| kind == "bin" || kind == "cdylib");
            if links {
                answer.link = self.take_over_linking(&mut line, without_lto);
            }
            if !is_program
                && line.values("--crate-type").any(|kind| kind == "lib" || kind == "rlib")
            {
                answer.has_fallback = self.add_marks(question, &mut line);
            }
        }
        answer.command = self.users_wrapper.iter().map(Into::into).chain(line.0).collect();
        answer
    }

    /// Not a question to the compiler, a build script, a macro, or a build that the program itself runs.
    fn is_for_the_program(&self, line: &CommandLine) -> bool {
        let is_ours =
            |folder: &OsStr| folder.as_encoded_bytes().starts_with(self.profile.as_bytes());
        line.value("--out-dir").is_some_and(|folder| Path::new(folder).iter().any(is_ours))
            && line
                .value("--crate-name")
                .is_some_and(|name| !name.as_encoded_bytes().starts_with(b"build_script_"))
            && line.values("--crate-type").all(|kind| kind != "proc-macro")
            && line
                .value("--target")
                .is_none_or(|target| toolchain::is_supported(&target.to_string_lossy()))
    }

    fn take_over_linking(&self, line: &mut CommandLine, without_lto: bool) -> Option<LinkSettings> {
        let linker = PathBuf::from(line.option("linker").unwrap_or("cc".into()));
        // rustc chooses a linker's flags by the name of its file.
        let stand_in = self.folder.join("linkers").join(linker.file_name()?);
        fs::create_dir_all(stand_in.parent()?).ok()?;
        if fs::read_link(&stand_in).ok().as_ref() != Some(&self.shim) {
            // The folder may have moved, or another thread may be doing the same.
            let fresh = tempfile::Builder::new()
                .make_in(&self.folder, |path| std::os::unix::fs::symlink(&self.shim, path));
            fresh.ok()?.persist(&stand_in).ok()?;
        }
        let rustc = line
            .0
            .iter()
            .take_while(|word| !word.as_encoded_bytes().starts_with(b"-"))
            .last()?
            .into();
        let target = line.value("--target").map(|target| target.to_string_lossy().into_owned());
        line.push(OsString::from_iter(["-Clinker=".as_ref(), stand_in.as_os_str()]));
        Some(LinkSettings { linker, rustc, target, without_lto })
    }

    /// Has a lock crate compiled from its marked copy. Returns whether this is one.
    fn add_marks(&self, question: &Question<'_>, line: &mut CommandLine) -> bool {
        let (package, version) = (question.package, question.version);
        if line.value("--crate-name").is_none_or(|name| *name != *package.replace('-', "_")) {
            return false;
        }
        let outcome = match package {
            "gomutex" => {
                let has_trace = line.values("--cfg").any(|cfg| cfg == r#"feature="trace""#);
                if has_trace { Ok(false) } else { Err("its feature `trace` is off") }
            }
            _ if OTHER_LOCK_CRATES.contains(&package) => Err("not supported"),
            _ if !marks::CRATES.contains(&package) => return false,
            // A stand-in that `[patch]` has put in its place.
            _ if line
                .values("--extern")
                .any(|name| name.as_encoded_bytes().starts_with(b"gomutex=")) =>
            {
                return false;
            }
            _ if question.failure.is_some() => Err("an unknown version"),
            _ => self.compile_copy(question, line).map(|()| true),
        };
        let coverage = match outcome {
            Ok(_) => format!("+{package} {version}"),
            Err(reason) => format!("-{package} {version} ({reason})"),
        };
        let stem = package.replace('-', "_") + &line.option("extra-filename").unwrap_or_default();
        let folder = question.folder.join(line.value("--out-dir").unwrap_or_default());
        // Without the file, the report leaves this crate out of its line.
        let _ = fs::write(folder.join(format!("lib{stem}.{COVERAGE_EXTENSION}")), coverage);
        outcome == Ok(true)
    }

    fn compile_copy(
        &self,
        question: &Question<'_>,
        line: &mut CommandLine,
    ) -> Result<(), &'static str> {
        let is_root = |word: &OsString| {
            question.folder.join(word) == question.package_folder.join("src/lib.rs")
        };
        let root = line.0.iter().position(is_root).ok_or("an unknown version")?;
        let is_2024 = line.value("--edition").is_some_and(|edition| *edition >= *"2024");
        let marked =
            marks::apply(question.package, question.version, question.package_folder, is_2024);
        let copy = marked
            .ok_or("an unknown version")?
            .write(&self.folder)
            .map_err(|_| "cannot write a copy of it")?;

        // Panics and debug information go on naming the original, whose lines are the same.
        let original = Path::new(&line.0[root]).with_file_name("");
        let source = copy.join("src");
        line.push(OsString::from_iter([
            "--remap-path-prefix=".as_ref(),
            source.as_os_str(),
            "=".as_ref(),
            original.as_os_str(),
        ]));
        line.0[root] = source.join("lib.rs").into();
        if line.value("--cap-lints").is_none() {
            line.push("--cap-lints=allow");
        }
        Ok(())
    }
}

struct CommandLine(Vec<OsString>);

impl CommandLine {
    fn push(&mut self, word: impl Into<OsString>) {
        self.0.push(word.into());
    }

    /// A flag's value at `position`, and how many words it takes.
    fn value_at(&self, position: usize, flag: &str) -> Option<(&OsStr, usize)> {
        match self.0[position].to_str()?.strip_prefix(flag)? {
            "" => Some((self.0.get(position + 1)?, 2)),
            rest => rest
                .strip_prefix('=')
                .or((flag.len() == 2).then_some(rest))
                .map(|rest| (rest.as_ref(), 1)),
        }
    }

    fn values(&self, flag: &str) -> impl Iterator<Item = &OsStr> {
        (0..self.0.len()).filter_map(move |position| Some(self.value_at(position, flag)?.0))
    }

    fn value(&self, flag: &str) -> Option<&OsStr> {
        self.values(flag).last()
    }

    /// The last setting of a code generation option, and the words that it takes.
    fn find_option(&self, name: &str) -> Option<(String, std::ops::Range<usize>)> {
        (0..self.0.len()).rev().find_map(|position| {
            let (option, words) =
                self.value_at(position, "-C").or_else(|| self.value_at(position, "--codegen"))?;
            let option = option.to_str()?;
            let (key, value) = option.split_once('=').unwrap_or((option, ""));
            (key.replace('_', "-") == name).then(|| (value.to_owned(), position..position + words))
        })
    }

    fn option(&self, name: &str) -> Option<String> {
        Some(self.find_option(name)?.0)
    }

    /// Removes every setting of the option, and returns the one that counted.
    fn remove_option(&mut self, name: &str) -> Option<String> {
        let last = self.option(name);
        while let Some((_, words)) = self.find_option(name) {
            self.0.drain(words);
        }
        last
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_option_is_found_in_every_spelling_and_the_last_counts() {
        let words = "rustc -C lto -Clto=thin --codegen linker=a --codegen=lto=fat -C linker-plugin-lto -Cembed_bitcode=no";
        let mut line = CommandLine(words.split(' ').map(Into::into).collect());
        assert_eq!(line.remove_option("lto").as_deref(), Some("fat"));
        assert_eq!(line.remove_option("embed-bitcode").as_deref(), Some("no"));
        assert_eq!(line.option("linker").as_deref(), Some("a"));
        assert_eq!(line.0, ["rustc", "--codegen", "linker=a", "-C", "linker-plugin-lto"]);
    }
}
