//! `Option`, `Result`, collections and iterators, through which locks and guards pass.

use syn::Expr;

use super::closures::is_among;
use super::value::Value;
use super::walk::Flow;
use crate::types::{Family, Kind, Ty};

const OPENING: &str = "unwrap expect unwrap_or_else unwrap_unchecked into_inner";
/// These keep the content.
const PASSING: &str = "ok ok_or ok_or_else map_err inspect_err context with_context wrap_err";
/// These lead to the content, or to a pointer to the same.
const VIEWING: &str = "as_ref as_mut as_deref as_deref_mut cloned copied upgrade get";
const ITERATING: &str =
    "iter iter_mut into_iter drain filter rev skip take cloned copied to_vec collect";
const PICKING: &str =
    "get get_mut first last front back pop pop_front pop_back next find peek remove";

impl Flow<'_> {
    /// The content of an `Option` or a `Result`, on a path on which there is one.
    pub(super) fn open(&mut self, value: Value) -> Value {
        let guard = match &value.attempt {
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

    /// What a method of a container gives, or `None` if it is not known.
    pub(super) fn container_method(&mut self, receiver: &Value, name: &str) -> Option<Value> {
        let collection = |element: Ty| receiver.element(Ty::Collection(element.into()));
        Some(match receiver.ty.peeled() {
            // The closure may give another object, except for the usual one that ignores poison.
            Ty::Optional(content) if name == "unwrap_or_else" && receiver.guard.is_none() => {
                let is_guard = matches!(**content, Ty::Guard(..));
                if is_guard { self.open(receiver.clone()) } else { Ty::clone(content).into() }
            }
            Ty::Optional(_) if is_among(OPENING, name) => self.open(receiver.clone()),
            Ty::Optional(_) if is_among(PASSING, name) => receiver.clone(),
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

    /// An element of what a loop or an adaptor goes through. Afterwards `items` has the guard that lasts
    /// throughout, if there is one.
    pub(super) fn iterate(&mut self, items: &mut Value, expr: &Expr) -> Value {
        if matches!(items.ty.peeled(), Ty::Lock(lock, _) if lock.family == Family::Dashmap) {
            *items = self.map_iterator(items, "iter", self.spot(syn::spanned::Spanned::span(expr)));
        }
        let inner = self
            .dereferenced(items)
            .filter(|_| items.guard.is_none() || !self.is_map_iterator(items));
        match inner.as_ref().unwrap_or(items).ty.peeled() {
            // Any key of a sharded lock may be in this shard.
            Ty::Collection(shard) if matches!(shard.peeled(), Ty::Lock(lock, _) if lock.kind == Kind::Sharded && lock.family == Family::Gomutex) => {
                items.seen_as(Ty::clone(shard))
            }
            Ty::Collection(element) => items.element(Ty::clone(element)),
            Ty::Map(element) => items.element(Ty::Tuple([Ty::Unknown, Ty::clone(element)].into())),
            _ => Value::default(),
        }
    }

    /// Only an element with a literal index is the same one each time.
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
