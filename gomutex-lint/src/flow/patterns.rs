//! Variables, and the patterns that bind them.

use syn::Pat;

use super::value::Value;
use super::walk::Flow;
use crate::summary::Root;
use crate::types::{Family, Ty};

impl Flow<'_> {
    pub(super) fn declare(&mut self, name: String, mut value: Value) {
        if value.place.as_ref().is_none_or(|place| matches!(place.root, Root::Unnamed(_))) {
            let old = value.place.replace(self.new_place(&name));
            let moved = self
                .state
                .facts
                .iter_mut()
                .filter(|fact| old.is_some() && fact.target.place == old);
            moved.for_each(|fact| fact.target.place.clone_from(&value.place));
        }
        if matches!(value.ty, Ty::Undropped(_)) {
            self.undropped.extend(value.place.clone());
        }
        // The `bool` from a bare `try_lock` may be changed before it is tested, so it is not
        // tracked.
        value.attempt.take_if(|fact| fact.hold().is_none());
        value.parts = Vec::new();
        self.temporaries.retain(|hold| Some(*hold) != value.guard);
        self.variables.push((name, value));
    }

    pub(super) fn bind(&mut self, pattern: &Pat, value: Value) {
        match pattern {
            Pat::Ident(name) if name.ident == "None" => self.state.release(value.guard),
            Pat::Ident(name) if name.by_ref.is_some() => {
                self.declare(name.ident.to_string(), value.borrowed())
            }
            Pat::Ident(name) => self.declare(name.ident.to_string(), value),
            Pat::Type(typed)
                if value.ty.is_unknown()
                    || matches!(&value.ty, Ty::Collection(_) | Ty::Map(_) | Ty::Optional(_)) =>
            {
                let ty = self.index.ty(&self.scope, &typed.ty);
                self.bind(&typed.pat, if ty.is_unknown() { value } else { Value { ty, ..value } });
            }
            Pat::Type(syn::PatType { pat, .. }) | Pat::Paren(syn::PatParen { pat, .. }) => {
                self.bind(pat, value)
            }
            Pat::Reference(inner) => {
                self.bind(
                    &inner.pat,
                    value.seen_as(value.ty.target().cloned().unwrap_or_default()),
                );
            }
            Pat::Guard(guarded) => {
                self.bind(&guarded.pat, value);
                self.statement(|flow| drop(flow.operand(&guarded.guard)));
            }
            Pat::Tuple(tuple) => {
                self.release(value.guard.filter(|_| value.parts.is_empty()));
                let is_whole = !tuple.elems.iter().any(|part| matches!(part, Pat::Rest(_)));
                for (position, part) in tuple.elems.iter().enumerate() {
                    let written = value.parts.get(position).cloned();
                    let field =
                        written.unwrap_or_else(|| self.destructured(&value, &position.to_string()));
                    self.release(field.guard.filter(|_| !is_whole));
                    self.bind(part, if is_whole { field } else { Value::default() });
                }
            }
            Pat::Struct(fields) => {
                self.release(value.guard);
                let prefix = self.variant_prefix(&value, &fields.path);
                for field in &fields.fields {
                    let name = format!("{prefix}{}", member_name(&field.member));
                    self.bind(&field.pat, self.destructured(&value, &name));
                }
            }
            Pat::TupleStruct(variant) => self.bind_variant(variant, value),
            Pat::Slice(slice) => {
                self.release(value.guard);
                slice.elems.iter().for_each(|part| self.bind(part, Value::default()));
            }
            Pat::Or(cases) => {
                self.release(value.guard);
                cases.cases.iter().take(1).for_each(|case| self.bind(case, Value::default()));
            }
            // Any other pattern may match only a `PoisonError`, which is too rare to report.
            _ => self.state.release(value.guard.filter(|_| value.is_lock_result())),
        }
    }

    fn bind_variant(&mut self, variant: &syn::PatTupleStruct, value: Value) {
        let name =
            variant.path.segments.last().map(|last| last.ident.to_string()).unwrap_or_default();
        match (&*name, &value.ty, variant.elems.first()) {
            ("Some" | "Ok", _, Some(inner)) => {
                let content = self.unwrapped(value);
                self.bind(inner, content);
            }
            // A `PoisonError` contains the guard, so it is tracked like the `Result` that it came
            // from.
            ("Err", _, Some(inner @ Pat::Ident(_))) if value.is_lock_result() => {
                self.bind(inner, value)
            }
            ("Occupied" | "Vacant", Ty::Guard(lock, _), Some(inner))
                if lock.family == Family::Dashmap =>
            {
                self.bind(inner, value);
            }
            _ => {
                self.state.release(value.guard);
                let prefix = self.variant_prefix(&value, &variant.path);
                let is_whole = !variant.elems.iter().any(|part| matches!(part, Pat::Rest(_)));
                for (position, part) in variant.elems.iter().enumerate() {
                    let field =
                        is_whole.then(|| self.destructured(&value, &format!("{prefix}{position}")));
                    self.bind(part, field.unwrap_or_default());
                }
            }
        }
    }

    /// The prefix of the names of a variant's fields, as in `Variant.`. It is empty for a struct.
    fn variant_prefix(&self, whole: &Value, path: &syn::Path) -> String {
        let (Ty::Declared(owner, _), Some(last)) = (whole.ty.peeled(), path.segments.last()) else {
            return "?.".into();
        };
        let is_struct = last.ident == "Self" || last.ident == self.index.declared(*owner).name;
        if is_struct { String::new() } else { format!("{}.", last.ident) }
    }

    /// A part of `whole` that a pattern binds.
    fn destructured(&self, whole: &Value, name: &str) -> Value {
        let part = Value { guard: None, ..self.field(whole, name) };
        if matches!(whole.ty, Ty::Reference(_)) { part.borrowed() } else { part }
    }
}

pub(super) fn member_name(member: &syn::Member) -> String {
    match member {
        syn::Member::Named(name) => name.to_string(),
        syn::Member::Unnamed(position) => position.index.to_string(),
    }
}
