//! Walks whole functions, each before its callers need it, and makes their summaries.

use std::sync::Arc;

use syn::{FnArg, ReceiverKind};

use super::state::{Fact, Hold, Status};
use super::threads::Threads;
use super::value::Value;
use super::walk::{Flow, Found, Instance, Package, Summaries};
use crate::ids::{FunctionId, Id};
use crate::index::{self, Body, Contended, Index, Trees};
use crate::summary::{AccessPath, Chain, Class, Origin, Root, Summary, Target, for_callers};
use crate::syntax;
use crate::types::{Family, Kind, Lock, Mode, Ty};

pub(crate) fn check<'a>(
    index: &'a Index<'a>,
    trees: &'a Trees<'a>,
    edition: u16,
    shared: &'a Summaries,
) -> Found {
    let (summaries, found) = Default::default();
    let stack_top = std::ptr::from_ref(&edition).addr();
    let package = Package { index, trees, edition, of_others: shared, summaries, found, stack_top };
    for number in 0..trees.bodies.len() {
        let id = Id { package: index.package, index: number };
        let summary = package.summary(id, None);
        let is_plain =
            summary.acquisitions.is_empty() && summary.runs.is_empty() && summary.guard.is_none();
        if !is_plain || summary.result != (None, None) {
            shared.insert(id, summary);
        }
    }
    package.found.take()
}

impl<'a> Package<'a> {
    /// Returns a function's summary, and walks the function first if need be. `this` is the type
    /// that it is called on.
    pub(super) fn summary(&'a self, id: FunctionId, this: Option<&Ty>) -> Arc<Summary> {
        if id.package != self.index.package {
            return self.of_others.get(&id).map(|summary| summary.clone()).unwrap_or_default();
        }
        let owner = match this.filter(|_| self.index.is_default(id)).map(Ty::peeled) {
            Some(Ty::Declared(owner, _)) => Some(*owner),
            _ => None,
        };
        let instance = (id, owner);
        // If the stack is getting deep, the callee is not walked now. `check` comes to it later.
        let has_room =
            self.stack_top.abs_diff(std::ptr::from_ref(&instance).addr()) < syntax::STACK_SIZE / 4;
        if has_room && !self.summaries.borrow().contains_key(&instance) {
            self.summaries.borrow_mut().insert(instance, Arc::default());
            let this = owner.map(|owner| Ty::Declared(owner, [].into()));
            self.flow(instance, this.as_ref()).function(&self.trees.bodies[id.index]);
        }
        self.summaries.borrow().get(&instance).cloned().unwrap_or_default()
    }

    fn flow(&'a self, instance: Instance, this: Option<&Ty>) -> Flow<'a> {
        let (body, scope) =
            (&self.trees.bodies[instance.0.index], self.index.scope_of(instance.0, this));
        let is_allowed = |attribute: &syn::Attribute| {
            attribute
                .meta
                .require_list()
                .is_ok_and(|list| list.tokens.to_string().contains("await_holding"))
        };
        Flow {
            package: self,
            index: self.index,
            instance,
            file: body.file,
            is_test: body.attributes.iter().any(|attribute| index::is_named(attribute, "test"))
                || self.index.is_in_tests(scope.module),
            allows_held_across_await: body.attributes.iter().any(is_allowed),
            scope,
            state: Default::default(),
            variables: Vec::new(),
            temporaries: Vec::new(),
            extended: Default::default(),
            consumed: std::ptr::null(),
            moved_guards: Vec::new(),
            mentioned: Vec::new(),
            undropped: Vec::new(),
            last_number: 0,
            jumps: Vec::new(),
            results: Vec::new(),
            params_read: 0,
            deciding_params: 0,
            is_dry_run: false,
            is_deferred: false,
            threads: Threads::new(),
            exits: Vec::new(),
            copies: Vec::new(),
            awaited: Default::default(),
        }
    }
}

impl Flow<'_> {
    fn function(mut self, body: &Body<'_>) {
        for (position, input) in body.signature.inputs.iter().enumerate() {
            let parameter = |ty: Ty, name: &str| Value {
                place: Some(AccessPath::new(Root::Parameter(position), name)),
                ..ty.into()
            };
            match input {
                FnArg::Typed(typed) => {
                    let name = if let syn::Pat::Ident(name) = &*typed.pat {
                        name.ident.to_string()
                    } else {
                        "_".into()
                    };
                    self.bind(&typed.pat, parameter(self.index.ty(&self.scope, &typed.ty), &name));
                }
                FnArg::Receiver(receiver) => {
                    let ty = match &receiver.kind {
                        ReceiverKind::Typed(_, ty) => self.index.ty(&self.scope, ty),
                        ReceiverKind::Value => self.scope.this.clone(),
                        _ => self.scope.this.clone().borrowed(),
                    };
                    self.declare("self".into(), parameter(ty, "self"));
                }
            }
        }
        if let Some(options) = Contended::among(body.attributes) {
            self.contended(options, &body.signature.ident);
        }
        let value = self.block(body.block);
        self.note_result(value);
        self.summarise_results();

        let copies = self.copies.into_iter().map(|(_, finding)| finding);
        self.package.found.borrow_mut().findings.extend(copies.chain(self.threads.findings()));
    }

    /// Takes the lock that `#[contended]` puts around the function.
    fn contended(&mut self, options: Contended, function: &syn::Ident) {
        let name = options
            .name
            .as_ref()
            .map_or(function.to_string(), |name| name.trim_matches('"').into());
        let origin = match options.name {
            Some(given) => Origin::Named(self.index.package, given.into()),
            None => Origin::Function(self.instance.0),
        };
        let target = Target {
            place: Some(AccessPath::new(Root::Global(origin.clone()), &name)),
            class: Some(Class { origin, name: name.into() }),
            lock: Lock {
                family: Family::Gomutex,
                kind: if options.is_sharded { Kind::Sharded } else { Kind::Guarded },
            },
            mode: Mode::Exclusive,
        };
        let since = self.file_span(function.span());
        self.note_use(&target);
        self.wait_for(&target, &Chain([since].into()), 0);
        let status = Status::Guarded(Hold(self.number()));
        self.state.learn(Fact { target, status, since });
    }

    pub(super) fn note_result(&mut self, value: Value) {
        if self.is_reporting() {
            let held = self.state.of(value.guard).filter(|fact| fact.is_held());
            let held = held.or(value.attempt.as_ref());
            let target = held.filter(|fact| fact.hold().is_some()).map(|fact| fact.target.clone());
            self.results.push((value, target));
        }
    }

    fn summarise_results(&mut self) {
        let mut results = std::mem::take(&mut self.results);
        // A path that returns `None` or an error has no guard, so only the other paths are
        // compared.
        if matches!(self.index.result(self.instance.0, None), Ty::Optional(_)) {
            results.retain(|(value, guard)| {
                guard.is_some() || !value.is_constant || value.place.is_some()
            });
        }
        let mut results = results.into_iter();
        let Some(first) = results.next() else { return };
        let (value, guard) = results.fold(first, |(value, guard), (other, others_guard)| {
            let is_same = |guard: &Target| others_guard.is_some_and(|other| other.is_same(guard));
            (value.either(other), guard.filter(is_same))
        });
        self.state = Default::default();
        self.summarise(|summary| {
            summary.guard =
                guard.map(|guard| Target { place: for_callers(guard.place.clone()), ..guard });
            summary.result = (for_callers(value.place), value.class);
        });
    }
}
