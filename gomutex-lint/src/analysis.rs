//! Checks packages in parallel, each after those that it depends on.
//!
//! A syntax tree cannot leave the thread that parsed it. So what a package declares, and what its
//! functions do with locks, is copied into types that other threads can read.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use anyhow::anyhow;

use super::files::{File, Package};
use super::finding::Finding;
use super::flow::{self, Summaries};
use super::ids::FileId;
use super::index::{self, Declared, Index};
use super::locate::Text;
use super::summary::Orders;
use super::{items, known, order, unwrap};
use crate::syntax::{self, Source};

const MAX_THREADS: usize = 8;

#[derive(Default)]
pub(super) struct Outcome {
    pub(super) findings: Vec<Finding>,
    pub(super) errors: Vec<anyhow::Error>,
    pub(super) files: u64,
    pub(super) lines: u64,
    /// How many different locks the code was seen to acquire.
    pub(super) locks: u64,
    orders: Orders,
}

pub(super) struct Analysis<'a> {
    packages: &'a [Package],
    declared: Vec<OnceLock<Declared>>,
    /// Each package's files, set once the package has been checked. The list is empty if the
    /// package has no locks.
    texts: Vec<OnceLock<Vec<Text>>>,
    summaries: Summaries,
}

/// Reads a file of a package.
pub(super) type Reader<'r> = &'r (dyn Fn(&File) -> anyhow::Result<Source> + Sync);

impl<'a> Analysis<'a> {
    pub(super) fn new(packages: &'a [Package]) -> Self {
        let declared = packages.iter().map(|_| OnceLock::new()).collect();
        let texts = packages.iter().map(|_| OnceLock::new()).collect();
        Self { packages, declared, texts, summaries: Summaries::default() }
    }

    pub(super) fn text(&self, file: FileId) -> &Text {
        &self.texts[file.package].wait()[file.index]
    }

    pub(super) fn run(&self, read: Reader<'_>) -> anyhow::Result<Outcome> {
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let next = AtomicUsize::new(0);
        let work = || {
            let numbers = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
            let numbers = numbers.take_while(|number| *number < self.packages.len());
            Vec::from_iter(numbers.map(|number| self.check_or_give_up(number, read)))
        };
        let outcomes = thread::scope(|scope| {
            let count = cores.min(self.packages.len()).min(MAX_THREADS);
            let threads: Result<Vec<_>, _> =
                (0..count).map(|_| syntax::thread().spawn_scoped(scope, work)).collect();
            threads.map(|threads| Vec::from_iter(threads.into_iter().flat_map(|one| one.join())))
        })?;
        let mut total = Outcome::default();
        for outcome in outcomes.into_iter().flatten() {
            total.findings.extend(outcome.findings);
            total.errors.extend(outcome.errors);
            total.files += outcome.files;
            total.lines += outcome.lines;
            total.locks += outcome.locks;
            total.orders.extend(outcome.orders);
        }
        let orders = std::mem::take(&mut total.orders);
        total.findings.extend(order::findings(orders, |span| self.text(span.file).is_asked_for));
        Ok(total)
    }

    /// Checks a package, and turns a panic into an error. Other threads may be waiting for this
    /// package, so its `texts` must be set even then.
    fn check_or_give_up(&self, number: usize, read: Reader<'_>) -> Outcome {
        let (mut outcome, mut sources) = (Outcome::default(), Vec::new());
        let check =
            std::panic::AssertUnwindSafe(|| self.check(number, read, &mut sources, &mut outcome));
        if std::panic::catch_unwind(check).is_err() {
            let root = syntax::shown(&self.packages[number].root).display();
            outcome.errors.push(anyhow!("the linter failed in {root}, which is a bug in it"));
        }
        self.texts[number].get_or_init(|| sources.into_iter().map(Text::from).collect());
        proc_macro2::extra::invalidate_current_thread_spans();
        outcome
    }

    fn check(
        &self,
        number: usize,
        read: Reader<'_>,
        sources: &mut Vec<Source>,
        outcome: &mut Outcome,
    ) {
        let package = &self.packages[number];
        for file in &package.files {
            match read(file) {
                Ok(source) => sources.push(source),
                Err(error) if file.is_asked_for => outcome.errors.push(error),
                Err(_) => {}
            }
        }
        for source in sources.iter().filter(|source| source.is_asked_for) {
            outcome.files += 1;
            outcome.lines += source.text.lines().count() as u64;
        }
        let used =
            package.dependencies.values().filter(|other| !self.texts[**other].wait().is_empty());
        let mentions_lock =
            |source: &Source| known::LOCK_WORDS.iter().any(|word| source.text.contains(word));
        if used.count() == 0 && !sources.iter().any(mentions_lock) {
            return sources.clear();
        }

        sources.iter_mut().for_each(|source| unwrap::item_macros(&mut source.syntax));
        let (declared, trees) =
            index::gather(number, sources, &package.root, &package.manifest.library_file);
        self.declared[number].get_or_init(|| declared);
        let index = Index::new(number, self.packages, &self.declared);
        let is_asked_for = |file: FileId| sources[file.index].is_asked_for;
        let found = flow::check(&index, &trees, package.manifest.edition, &self.summaries);
        outcome.locks =
            found.locks.values().filter(|files| files.iter().copied().any(is_asked_for)).count()
                as u64;
        outcome.findings = found.findings.into_iter().chain(items::check(&index, &trees)).collect();
        outcome.orders = found.orders;
    }
}
