//! Follows one function's control flow, and knows at each point which locks are held for certain.
//!
//! Whatever is uncertain is forgotten: a state on which two branches disagree, a guard that is moved,
//! a bare lock that is passed to other code. So the lints miss mistakes rather than invent them.
//!
//! `control` walks statements and branches, `values` other expressions, and `calls` calls. `locks`
//! has the rules for locking and unlocking, `copies` those for copying, and `threads` for spawning.

mod calls;
mod control;
mod copies;
mod locks;
mod state;
mod threads;
mod values;

use proc_macro2::Span;
use syn::{FnArg, Pat, ReceiverKind};

use self::state::{Fact, Place, State};
use self::threads::Threads;
use super::finding::Finding;
use super::index::{Index, Scope};
use super::types::Ty;

/// What is known of an expression's value.
#[derive(Clone, Default)]
struct Value {
    ty: Ty,
    /// The object that it is, or points to.
    place: Option<Place>,
    /// The hold that it is the guard of.
    guard: Option<Hold>,
    /// The parts of a tuple that is written out.
    parts: Vec<Value>,
    /// The closure that it is.
    closure: Option<usize>,
    /// What is true if it is `true`, being the result of a bare `try_lock`.
    attempt: Option<Fact>,
}

/// One acquisition, by where it is written.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Hold(usize);

impl Hold {
    fn at(span: Span) -> Self {
        Self(span.byte_range().start)
    }
}

impl From<Ty> for Value {
    fn from(ty: Ty) -> Self {
        Self { ty, ..Self::default() }
    }
}

struct Flow<'a, 'i> {
    index: &'i Index<'a>,
    scope: Scope,
    /// Innermost last.
    variables: Vec<(String, Value)>,
    /// Guards that live to the end of the current statement.
    temporaries: Vec<Hold>,
    /// The guards that the current closure has moved, which may be captured ones.
    moved_guards: Vec<Hold>,
    /// The variables that are a `ManuallyDrop`.
    undropped: Vec<Place>,
    state: State,
    /// The states at the `break`s and `continue`s of the innermost loop.
    jumps: Vec<State>,
    /// Set during a loop's first pass, which only learns what the body changes.
    is_rehearsal: bool,
    threads: Threads,
    findings: Vec<Finding>,
    /// Early exits with a bare lock held. They count once the function is seen to unlock it later.
    exits: Vec<(Place, Finding)>,
    /// Bitwise copies. They count unless the original is forgotten, which makes them moves.
    copies: Vec<(Option<Place>, Finding)>,
}

pub(super) fn check(
    index: &Index<'_>,
    scope: &Scope,
    signature: &syn::Signature,
    body: &syn::Block,
) -> Vec<Finding> {
    let mut flow = Flow {
        index,
        scope: scope.clone(),
        variables: Vec::new(),
        temporaries: Vec::new(),
        moved_guards: Vec::new(),
        undropped: Vec::new(),
        state: State::default(),
        jumps: Vec::new(),
        is_rehearsal: false,
        threads: Threads::new(),
        findings: Vec::new(),
        exits: Vec::new(),
        copies: Vec::new(),
    };
    for input in &signature.inputs {
        match input {
            FnArg::Typed(typed) => flow.bind(&typed.pat, index.ty(scope, &typed.ty).into()),
            FnArg::Receiver(receiver) => {
                let ty = match &receiver.kind {
                    ReceiverKind::Typed(_, ty) => index.ty(scope, ty),
                    ReceiverKind::Value => scope.this.clone(),
                    _ => scope.this.clone().shared(),
                };
                flow.declare("self".into(), receiver.self_token.span, ty.into());
            }
        }
    }
    flow.block(body);
    let copies = flow.copies.into_iter().map(|(_, finding)| finding);
    flow.findings.into_iter().chain(copies).chain(flow.threads.findings()).collect()
}

impl Flow<'_, '_> {
    fn report(&mut self, finding: Finding) {
        if self.is_reporting() {
            self.findings.push(finding);
        }
    }

    fn is_reporting(&self) -> bool {
        !self.is_rehearsal && self.state.is_reachable
    }

    fn declare(&mut self, name: String, span: Span, mut value: Value) {
        // A reference keeps its target's place, and anything else is a place of its own.
        if !matches!(value.ty, Ty::Shared(_)) || value.place.is_none() {
            let place = Place::variable(&name, span);
            self.state.rename(value.place.as_ref().filter(|old| old.is_unnamed()), &place);
            value.place = Some(place);
        }
        if matches!(value.ty, Ty::Undropped(_)) {
            self.undropped.extend(value.place.clone());
        }
        (value.attempt, value.parts) = (None, Vec::new());
        self.temporaries.retain(|hold| Some(*hold) != value.guard);
        self.variables.push((name, value));
    }

    fn bind(&mut self, pattern: &Pat, value: Value) {
        match pattern {
            Pat::Ident(name) if name.by_ref.is_some() => {
                self.declare(name.ident.to_string(), name.ident.span(), value.borrowed())
            }
            Pat::Ident(name) => self.declare(name.ident.to_string(), name.ident.span(), value),
            Pat::Type(typed) => match self.index.ty(&self.scope, &typed.ty) {
                declared if value.ty.peeled() == &Ty::Unknown => {
                    self.bind(&typed.pat, Value { ty: declared, ..value })
                }
                _ => self.bind(&typed.pat, value),
            },
            Pat::Paren(inner) => self.bind(&inner.pat, value),
            Pat::Reference(inner) => self.bind(&inner.pat, Value::default()),
            Pat::Guard(guarded) => {
                self.bind(&guarded.pat, value);
                self.statement(|flow| drop(flow.operand(&guarded.guard)));
            }
            Pat::Tuple(tuple) => {
                let is_whole = !tuple.elems.iter().any(|part| matches!(part, Pat::Rest(_)));
                for (position, part) in tuple.elems.iter().enumerate() {
                    let written = value.parts.get(position).cloned();
                    let field = is_whole.then(|| {
                        written.unwrap_or_else(|| self.destructured(&value, &position.into()))
                    });
                    self.bind(part, field.unwrap_or_default());
                }
            }
            Pat::Struct(fields) => {
                for field in &fields.fields {
                    self.bind(&field.pat, self.destructured(&value, &field.member));
                }
            }
            Pat::TupleStruct(variant) => {
                let opens = variant.path.is_ident("Some") || variant.path.is_ident("Ok");
                let inner = if opens { value.opened().ty } else { Ty::Unknown };
                variant.elems.iter().for_each(|part| self.bind(part, inner.clone().into()));
                // The guard may move into the pattern, and on from there.
                self.state.release(value.guard);
            }
            Pat::Slice(slice) => {
                slice.elems.iter().for_each(|part| self.bind(part, Value::default()))
            }
            Pat::Or(cases) => {
                cases.cases.iter().take(1).for_each(|case| self.bind(case, Value::default()))
            }
            _ => {}
        }
    }

    /// A part of `whole` that a pattern binds.
    fn destructured(&self, whole: &Value, member: &syn::Member) -> Value {
        let part = self.field(whole, member);
        if matches!(whole.ty, Ty::Shared(_)) { part.borrowed() } else { part }
    }
}

impl Value {
    fn borrowed(self) -> Self {
        Self { ty: self.ty.shared(), guard: None, ..self }
    }

    /// The content of an `Option` or a `Result`.
    fn opened(&self) -> Self {
        match &self.ty {
            Ty::Container(content) => {
                Self { ty: (**content).clone(), guard: self.guard, ..Self::default() }
            }
            _ => Self::default(),
        }
    }
}
