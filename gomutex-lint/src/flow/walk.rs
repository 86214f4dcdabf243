//! The walker: its state within one function, and what it shares with the others of its package.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use dashmap::DashMap;
use proc_macro2::Span;
use syn::Expr;

use super::state::{Fact, Hold, State};
use super::threads::Threads;
use super::value::Value;
use crate::finding::Finding;
use crate::ids::{FileId, FileSpan, FunctionId, TypeId};
use crate::index::{Index, Scope, Trees};
use crate::summary::{AccessPath, Class, Orders, Root, Summary, Target};

/// The summaries of all packages' functions. A function that has nothing to do with locks has none.
pub(crate) type Summaries = DashMap<FunctionId, Arc<Summary>>;

/// The results of checking a package.
#[derive(Default)]
pub(crate) struct Found {
    pub(crate) findings: Vec<Finding>,
    pub(crate) orders: Orders,
    /// The locks that are taken, each with the files that take it.
    pub(crate) locks: HashMap<Result<Class, (FunctionId, String)>, HashSet<FileId>>,
}

/// A function and, if it is a trait's default method, the type that it is called on.
pub(super) type Instance = (FunctionId, Option<TypeId>);

pub(super) struct Package<'a> {
    pub(super) index: &'a Index<'a>,
    pub(super) trees: &'a Trees<'a>,
    pub(super) edition: u16,
    pub(super) of_others: &'a Summaries,
    /// The summaries of this package's functions. That of a function which is still being walked is
    /// incomplete, and is what a recursive call sees.
    pub(super) summaries: RefCell<HashMap<Instance, Arc<Summary>>>,
    pub(super) found: RefCell<Found>,
    /// An address near the top of the thread's stack.
    pub(super) stack_top: usize,
}

pub(super) struct Flow<'a> {
    pub(super) package: &'a Package<'a>,
    pub(super) index: &'a Index<'a>,
    pub(super) instance: Instance,
    pub(super) file: FileId,
    pub(super) scope: Scope,
    /// Whether this is test code. A test often has one thread, so it may lock in any order and read
    /// twice.
    pub(super) is_test: bool,
    pub(super) allows_held_across_await: bool,
    pub(super) state: State,

    /// The variables in scope, innermost last. A temporary whose life a `let` extends has no name.
    pub(super) variables: Vec<(String, Value)>,
    /// Guards that live to the end of the current temporary scope.
    pub(super) temporaries: Vec<Hold>,
    /// The expressions whose temporaries the current `let` extends, and their guards.
    pub(super) extended: (Vec<*const Expr>, Vec<Hold>),
    /// The expression whose iterator is about to be run.
    pub(super) consumed: *const Expr,
    /// The guards that the current closure has moved, which may be captured ones.
    pub(super) moved_guards: Vec<Hold>,
    /// The guards that the current closure has named.
    pub(super) mentioned: Vec<Hold>,
    /// The variables that are a `ManuallyDrop`.
    pub(super) undropped: Vec<AccessPath>,
    pub(super) last_number: usize,

    /// The states at the `break`s and `continue`s of the innermost loop.
    pub(super) jumps: Vec<State>,
    /// What the function or the innermost closure returns, and the lock whose guard is in that.
    pub(super) results: Vec<(Value, Option<Target>)>,
    /// A bit for each parameter that the condition which is being evaluated has read.
    pub(super) params_read: u64,
    /// A bit for each parameter whose value may decide whether this point is reached.
    pub(super) deciding_params: u64,
    /// Set during a loop's first pass, which only learns what the body changes.
    pub(super) is_dry_run: bool,
    /// Set in a closure that runs at some other time.
    pub(super) is_deferred: bool,

    pub(super) threads: Threads,
    /// Early exits with a bare lock held. They are reported only if the function unlocks it further
    /// on.
    pub(super) exits: Vec<(AccessPath, Finding)>,
    /// Bitwise copies. They are reported unless the original is forgotten, which makes them moves.
    pub(super) copies: Vec<(Option<AccessPath>, Finding)>,
    /// The holds that have been reported as living across an `.await`.
    pub(super) awaited: HashSet<FileSpan>,
}

impl Flow<'_> {
    pub(super) fn file_span(&self, span: Span) -> FileSpan {
        FileSpan::new(self.file, span)
    }

    pub(super) fn is_reporting(&self) -> bool {
        !self.is_dry_run && self.state.is_reachable
    }

    pub(super) fn report(&self, finding: Finding) {
        if self.is_reporting() {
            self.package.found.borrow_mut().findings.push(finding);
        }
    }

    pub(super) fn number(&mut self) -> usize {
        self.last_number += 1;
        self.last_number
    }

    pub(super) fn new_place(&mut self, name: &str) -> AccessPath {
        AccessPath::new(Root::Local(self.number()), name)
    }

    pub(super) fn variable(&self, name: &syn::Ident) -> Option<usize> {
        self.variables.iter().rposition(|(known, _)| name == known)
    }

    /// Notes that the guard is dropped, or goes where it cannot be tracked.
    pub(super) fn release(&mut self, guard: Option<Hold>) {
        self.state.release(guard);
        self.moved_guards.extend(guard);
    }

    /// Makes `fact` true until the end of the current temporary scope, and returns its hold.
    pub(super) fn hold(&mut self, fact: Fact) -> Option<Hold> {
        let hold = fact.hold();
        self.state.release(hold);
        self.state.learn(fact);
        self.temporaries.extend(hold);
        hold
    }

    /// Changes this function's summary, unless the current code does not run during a call of the
    /// function, as in a deferred closure.
    pub(super) fn summarise(&self, change: impl FnOnce(&mut Summary)) {
        if self.is_reporting() && !self.is_deferred {
            change(Arc::make_mut(
                self.package.summaries.borrow_mut().entry(self.instance).or_default(),
            ));
        }
    }
}
