//! Copies of parking_lot, dashmap and tokio with marks in their slow paths.
//!
//! Their functions cannot be caught at linking, as std's are: some are generic, and the compiler may
//! inline those or change their arguments. A mark changes no line's number and nothing that a lock does.
//! A crate is marked only if every function has exactly the signature that is expected here.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::hash::{BuildHasher, Hash};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

pub(super) const CRATES: [&str; 3] = ["parking_lot", "dashmap", "tokio"];

const MODULE: &str = include_str!("../../runtime/marks.rs");

/// Changes whenever the marks do.
pub(super) fn identity() -> impl Hash {
    (MODULE, include_str!("marks.rs"))
}

enum Mark {
    /// A function that waits, in this mode.
    Wait(&'static str, &'static str),
    /// A function that wakes sleepers at a release.
    Release(&'static str, &'static str),
    /// A function that must not be the last thing that its caller does.
    KeepCaller(&'static str),
    /// Code in one of its known forms, and what takes its place. `@` stands for it.
    Around(&'static [&'static str], &'static str),
}

use Mark::{Around, KeepCaller, Release, Wait};

type Files = &'static [(&'static str, &'static [Mark])];

const PARKING_LOT_12: Files = &[
    (
        "raw_mutex.rs",
        &[
            Wait("fn lock_slow(&self, timeout: Option<Instant>) -> bool", "LOCK"),
            Release("fn unlock_slow(&self, force_fair: bool)", "LOCK"),
        ],
    ),
    (
        "raw_rwlock.rs",
        &[
            Wait("fn lock_exclusive_slow(&self, timeout: Option<Instant>) -> bool", "WRITE"),
            Wait(
                "fn lock_shared_slow(&self, recursive: bool, timeout: Option<Instant>) -> bool",
                "READ",
            ),
            Wait("fn lock_upgradable_slow(&self, timeout: Option<Instant>) -> bool", "UPGRADABLE"),
            Wait("fn upgrade_slow(&self, timeout: Option<Instant>) -> bool", "WRITE"),
            Release("fn unlock_exclusive_slow(&self, force_fair: bool)", "WRITE"),
            Release("fn unlock_shared_slow(&self)", "READ"),
            Release("fn unlock_upgradable_slow(&self, force_fair: bool)", "UPGRADABLE"),
            Release("fn downgrade_slow(&self)", "WRITE"),
            Release("fn downgrade_to_upgradable_slow(&self)", "WRITE"),
        ],
    ),
];

const PARKING_LOT_13: Files = &[
    (
        "raw_mutex.rs",
        &[
            Wait(
                "fn lock_slow(&self, timeout: Option<Instant>) -> Option<crate::GuardMarker>",
                "LOCK",
            ),
            Release("fn unlock_slow(&self)", "LOCK"),
            Release("fn unlock_fair_slow(&self)", "LOCK"),
        ],
    ),
    (
        "raw_rwlock.rs",
        &[
            Wait(
                "fn lock_exclusive_slow(&self, timeout: Option<Instant>) -> Option<crate::GuardMarker>",
                "WRITE",
            ),
            Wait(
                "fn lock_shared_slow(&self, timeout: Option<Instant>) -> Option<crate::GuardMarker>",
                "READ",
            ),
            Wait(
                "fn lock_upgradable_slow(&self, timeout: Option<Instant>) -> Option<crate::GuardMarker>",
                "UPGRADABLE",
            ),
            Wait(
                "fn upgrade_slow(&self, guard: crate::GuardMarker, timeout: Option<Instant>) -> Result<crate::GuardMarker, crate::GuardMarker>",
                "WRITE",
            ),
            Release("fn unlock_exclusive_or_upgradable_slow(&self)", "WRITE"),
            Release("fn unlock_exclusive_fair_slow(&self)", "WRITE"),
            Release("fn unlock_shared_slow(&self)", "READ"),
            Release("fn unlock_upgradable_fair_slow(&self)", "UPGRADABLE"),
            Release("fn downgrade_slow(&self)", "WRITE"),
            Release("fn downgrade_to_upgradable_slow(&self)", "WRITE"),
        ],
    ),
];

const DASHMAP: Files = &[(
    "lock.rs",
    &[
        Wait("fn lock_exclusive_slow(&self)", "WRITE"),
        Wait("fn lock_shared_slow(&self)", "READ"),
        Release("fn unlock_exclusive_slow(&self)", "WRITE"),
        Release("fn unlock_shared_slow(&self)", "READ"),
    ],
)];

const TOKIO: Files = &[(
    "sync/batch_semaphore.rs",
    &[
        Around(
            &[
                "semaphore.poll_acquire(cx, needed, node, *queued)",
                "semaphore.poll_acquire(cx, needed, node, queued)",
            ],
            "{ let polling = MARKS::Polling::new(semaphore, &*node, *queued); let poll = @; polling.end(&poll, cx); poll }",
        ),
        Around(
            &["let mut waiters = self.semaphore.waiters.lock();"],
            "MARKS::cancelled(&self.node); @",
        ),
        Around(
            &["self.add_permits_locked(added, self.waiters.lock());"],
            "let waiters = self.waiters.lock(); MARKS::permits_released(self, waiters.queue.last().is_some()); \
         self.add_permits_locked(added, waiters);",
        ),
        KeepCaller("pub(crate) fn release(&self, added: usize)"),
    ],
)];

/// A package's changed files, by their paths within it.
#[derive(Hash)]
pub(super) struct Marked {
    package: PathBuf,
    files: BTreeMap<PathBuf, String>,
}

/// Marks the package in `folder`, if it is one of the known versions.
pub(super) fn apply(package: &str, version: &str, folder: &Path, is_2024: bool) -> Option<Marked> {
    let (files, family) = match (package, &version.split('.').collect::<Vec<_>>()[..]) {
        ("parking_lot", ["0", "11" | "12", ..]) => (PARKING_LOT_12, "PARKING_LOT"),
        ("parking_lot", ["0", "13", ..]) => (PARKING_LOT_13, "PARKING_LOT"),
        ("dashmap", ["5" | "6", ..]) => (DASHMAP, "DASHMAP"),
        ("tokio", ["1", ..]) => (TOKIO, "TOKIO"),
        _ => return None,
    };
    let read = |name| fs::read_to_string(folder.join("src").join(name)).ok();
    let mut marked = BTreeMap::new();
    let mut root = read("lib.rs")? + "\nmod gomutex_marks;\n";
    for (name, marks) in files {
        let text = marks.iter().try_fold(read(name)?, |text, mark| mark.apply(&text, family))?;
        marked
            .insert(Path::new("src").join(name), text.replace("MARKS::", "crate::gomutex_marks::"));
    }
    // Tells Cargo to build again if an original changes.
    for name in files.iter().map(|(name, _)| *name).chain(["lib.rs"]) {
        root += &format!(
            "const _: &[u8] = include_bytes!({:?});\n",
            folder.join("src").join(name).to_str()?
        );
    }
    let module =
        if is_2024 { MODULE.replace("\nextern ", "\nunsafe extern ") } else { MODULE.into() };
    marked.extend([("src/lib.rs".into(), root), ("src/gomutex_marks.rs".into(), module)]);
    Some(Marked { package: folder.into(), files: marked })
}

impl Mark {
    fn apply(&self, text: &str, family: &str) -> Option<String> {
        let signature = match self {
            Around(forms, new) => {
                let old = forms.iter().find(|form| text.matches(*form).count() == 1)?;
                return Some(text.replace(old, &new.replace('@', old)));
            }
            Wait(signature, _) | Release(signature, _) | KeepCaller(signature) => signature,
        };
        let (head, rest) = signature.rsplit_once('(')?;
        let [(start, _)] = text.match_indices(&format!("{head}(")).collect::<Vec<_>>()[..] else {
            return None;
        };
        let end = start + text[start..].find('{')?;
        let squeezed = |code: &str| code.split_whitespace().collect::<String>().replace(",)", ")");
        if squeezed(&text[start..end]) != squeezed(signature) {
            return None;
        }

        // The function keeps its name and attributes, and its body goes to one with a new name.
        let name = head.rsplit(' ').next()?;
        let parameters = rest.split_once(')')?.0.split(", ").skip(1);
        let arguments =
            Vec::from_iter(parameters.filter_map(|parameter| parameter.split(':').next()))
                .join(", ");
        let call = |prefix| format!("self.{prefix}_{name}({arguments})");
        let class = |mode| format!("MARKS::{family} + MARKS::{mode}");
        let front = match self {
            Wait(_, mode) => {
                let has_lock = match rest.split_once("-> ").map(|(_, result)| &result[..4]) {
                    None => "true",
                    Some("bool") => "*_result",
                    Some("Opti") => "_result.is_some()",
                    Some(_) => "_result.is_ok()",
                };
                format!(
                    "{signature} {{ MARKS::wait(self, {}, move || {}, |_result| {has_lock}) }} #[inline]",
                    class(mode),
                    call("unmarked")
                )
            }
            Release(_, mode) => format!(
                "#[inline(always)] {signature} {{ {}; MARKS::stay_on_stack() }} \
                 #[cold] #[inline(never)] fn marked_{name}({rest} {{ MARKS::release(self as *const Self as u64, {}, || {}) }} #[inline]",
                call("marked"),
                class(mode),
                call("unmarked"),
            ),
            _ => format!(
                "#[inline(always)] {signature} {{ {}; MARKS::stay_on_stack() }}",
                call("unmarked")
            ),
        };
        Some(format!("{}{front} fn unmarked_{name}{}", &text[..start], &text[start + head.len()..]))
    }
}

impl Marked {
    /// Makes the copy under `parent`, and returns its folder. Unchanged files are links to the originals.
    pub(super) fn write(&self, parent: &Path) -> io::Result<PathBuf> {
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

#[cfg(test)]
mod tests {
    use super::*;

    const MARK: Mark = Wait("fn slow(&self, timeout: Option<Instant>) -> bool", "LOCK");

    #[test]
    fn a_mark_keeps_every_line_where_it_was() {
        let text = "fn slow(\r\n    &self,\r\n    timeout: Option<Instant>,\r\n) -> bool {\r\n    body()\r\n}";
        let marked = MARK.apply(text, "DASHMAP").unwrap();
        assert!(marked.contains("move || self.unmarked_slow(timeout)"), "{marked}");
        assert!(marked.lines().skip(1).eq(text.lines().skip(1)));
    }

    #[test]
    fn a_function_with_another_signature_is_left_alone() {
        let known = "fn slow(&self, timeout: Option<Instant>) -> bool {}";
        assert!(MARK.apply(known, "DASHMAP").is_some());
        for text in [
            known.replace("Instant", "Duration"),
            known.replace("bool", "u8"),
            known.repeat(2),
            String::new(),
        ] {
            assert_eq!(MARK.apply(&text, "DASHMAP"), None, "{text}");
        }
    }
}
