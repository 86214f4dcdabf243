//! `Option`, `Result`, collections and iterators, through which locks and guards pass.

use syn::Expr;

use super::closures::is_among;
use super::value::Value;
use super::walk::Flow;
use crate::types::{Family, Kind, Ty};

/// Methods that return the content of an `Option` or a `Result`.
const UNWRAPPING: &str = "unwrap expect unwrap_or_else unwrap_unchecked into_inner";
/// Methods that return another `Option` or `Result` with the same content.
const PASSING: &str =
    "ok ok_or ok_or_else map_err inspect inspect_err context with_context wrap_err";
/// Methods that return an `Option` or a `Result` of a reference to the content.
const BORROWING: &str = "as_ref as_mut as_deref as_deref_mut";
/// Methods that return an `Option` of a copy of the content, or of a pointer to it.
const VIEWING: &str = "cloned copied upgrade get";
/// Methods that return an iterator over a collection's elements, or another collection of them.
const ITERATING: &str =
    "iter iter_mut into_iter drain filter rev skip take cloned copied to_vec collect";
/// Methods that return an `Option` of one element.
const PICKING: &str =
    "get get_mut first last front back pop pop_front pop_back next find peek remove";

impl Flow<'_> {
    /// The content of an `Option` or a `Result`, on a path on which there is one.
    pub(super) fn unwrapped(&mut self, value: Value) -> Value {
        let guard = match &value.attempt {
            // A reference leaves the guard with its owner, which decides when it is dropped.
            Some(fact) if value.borrows.is_some() => {
                self.state.release(value.borrows);
                self.state.learn(fact.clone());
                None
            }
            Some(fact) if fact.hold().is_some() => self.hold(fact.clone()),
            _ => value.guard,
        };
        match (&value.ty, value.ty.peeled()) {
            (Ty::Optional(content), _) => Value { guard, ..value.seen_as(Ty::clone(content)) },
            (_, Ty::Optional(content)) => {
                Value { borrows: value.borrows, ..value.seen_as(Ty::clone(content).borrowed()) }
            }
            _ => Value { guard, ..Value::default() },
        }
    }

    /// The result of a container's method, or `None` if the method is not known.
    pub(super) fn container_method(&mut self, receiver: &Value, name: &str) -> Option<Value> {
        let collection = |element: Ty| receiver.element(Ty::Collection(element.into()));
        let is_filtered_attempt = name == "filter" && receiver.attempt.is_some();
        Some(match receiver.ty.peeled() {
            // The closure may return another object. Around a guard, though, it is the usual way to
            // ignore poisoning, and returns the same guard.
            Ty::Optional(content) if name == "unwrap_or_else" && receiver.guard.is_none() => {
                let is_guard = matches!(**content, Ty::Guard(..));
                if is_guard { self.unwrapped(receiver.clone()) } else { Ty::clone(content).into() }
            }
            Ty::Optional(_) if is_among(UNWRAPPING, name) => self.unwrapped(receiver.clone()),
            Ty::Optional(_) if is_among(PASSING, name) || is_filtered_attempt => {
                self.resume_attempt(receiver);
                receiver.clone()
            }
            optional @ Ty::Optional(_) if is_among(BORROWING, name) => {
                receiver.viewed_as(optional.clone())
            }
            optional @ Ty::Optional(_) if is_among(VIEWING, name) => {
                Value { borrows: receiver.guard, ..receiver.seen_as(optional.clone()) }
            }
            Ty::Optional(content) if name == "get_or_init" => {
                receiver.seen_as(Ty::clone(content).borrowed())
            }
            Ty::Optional(content) if name == "take" => {
                self.release(receiver.guard);
                receiver.element(Ty::Optional(content.clone()))
            }
            Ty::Collection(element) if is_among(ITERATING, name) => collection(Ty::clone(element)),
            Ty::Collection(element) if name == "enumerate" => {
                collection(Ty::Tuple([Ty::Plain, Ty::clone(element)].into()))
            }
            Ty::Collection(element) | Ty::Map(element) if is_among(PICKING, name) => {
                receiver.element(Ty::Optional(element.clone()))
            }
            Ty::Map(element) if name.contains("values") => collection(Ty::clone(element)),
            Ty::Map(element) if is_among(ITERATING, name) => {
                collection(Ty::Tuple([Ty::Unknown, Ty::clone(element)].into()))
            }
            _ => return None,
        })
    }

    /// Returns an element of the `items` that a loop or an adaptor goes through. If iterating holds
    /// a lock, as it does for a dashmap, `items` is given that guard.
    pub(super) fn iterate(&mut self, items: &mut Value, expr: &Expr) -> Value {
        if matches!(items.ty.peeled(), Ty::Lock(lock, _) if lock.family == Family::Dashmap) {
            *items =
                self.map_iterator(items, "iter", self.file_span(syn::spanned::Spanned::span(expr)));
        }
        let inner = self
            .dereferenced(items)
            .filter(|_| items.guard.is_none() || !self.is_map_iterator(items));
        match inner.as_ref().unwrap_or(items).ty.peeled() {
            // Any key may be in this shard, so the shard stands for the whole sharded lock.
            Ty::Collection(shard) if matches!(shard.peeled(), Ty::Lock(lock, _) if lock.kind == Kind::Sharded && lock.family == Family::Gomutex) => {
                items.seen_as(Ty::clone(shard))
            }
            Ty::Collection(element) => items.element(Ty::clone(element)),
            Ty::Map(element) => items.element(Ty::Tuple([Ty::Unknown, Ty::clone(element)].into())),
            _ => Value::default(),
        }
    }

    /// Evaluates `base[index]`. The element has an access path only if the index is a literal,
    /// since any other index may differ each time.
    pub(super) fn index_into(&mut self, access: &syn::ExprIndex) -> Value {
        let base = self.operand(&access.expr);
        self.operand(&access.index);
        let base = self.dereferenced(&base).unwrap_or(base);
        let (Ty::Collection(element) | Ty::Map(element)) = base.ty.peeled() else {
            return Value::default();
        };
        let place = match &*access.index {
            Expr::Range(_) => return base.element(base.ty.peeled().clone()),
            Expr::Lit(syn::ExprLit { lit: syn::Lit::Int(position), .. }) => {
                base.place.as_ref().and_then(|place| place.field(position.base10_digits()))
            }
            _ => None,
        };
        Value { place, ..base.element(Ty::clone(element)) }
    }
}
