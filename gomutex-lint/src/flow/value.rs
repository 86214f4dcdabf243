//! What is known of an expression's value.

use std::rc::Rc;
use std::sync::Arc;

use super::state::{Fact, Hold};
use crate::ids::FileSpan;
use crate::summary::{AccessPath, Class, Summary};
use crate::types::{Action, Ty};

#[derive(Clone, Default)]
pub(super) struct Value {
    pub(super) ty: Ty,
    /// The object that the value is or points to. A guard points to the lock's data.
    pub(super) place: Option<AccessPath>,
    /// The field or static that the value comes from.
    pub(super) class: Option<Class>,
    /// The acquisition whose guard the value is or contains.
    pub(super) guard: Option<Hold>,
    /// The acquisition whose guard the value borrows.
    pub(super) borrows: Option<Hold>,
    /// The fact that is true if the value is `Some`, `Ok` or `true`, as for the result of
    /// `try_lock`.
    pub(super) attempt: Option<Fact>,
    /// What happens when the value is awaited.
    pub(super) pending: Option<Rc<Pending>>,
    /// The elements, if the value is a tuple expression.
    pub(super) parts: Vec<Value>,
    /// The closure's number in `Threads`, if the value is a closure.
    pub(super) closure: Option<usize>,
    /// Whether the value is a literal or an enum's variant. Such an argument may keep a callee from
    /// the branch that locks.
    pub(super) is_constant: bool,
}

pub(super) enum Pending {
    Lock(Box<Value>, Action, FileSpan),
    Call(Callee, Vec<Value>),
}

/// A function that is being called.
#[derive(Clone)]
pub(super) struct Callee {
    pub(super) id: crate::ids::FunctionId,
    pub(super) summary: Arc<Summary>,
    pub(super) result: Ty,
    pub(super) at: FileSpan,
}

impl From<Ty> for Value {
    fn from(ty: Ty) -> Self {
        Self { ty, ..Self::default() }
    }
}

impl From<Pending> for Value {
    fn from(pending: Pending) -> Self {
        Self { pending: Some(pending.into()), ..Self::default() }
    }
}

impl Value {
    /// The same object under another type, without any guard.
    pub(super) fn seen_as(&self, ty: Ty) -> Self {
        Self { ty, place: self.place.clone(), class: self.class.clone(), ..Self::default() }
    }

    pub(super) fn borrowed(self) -> Self {
        self.viewed_as(self.ty.clone().borrowed())
    }

    /// A value of type `ty` that borrows this one, and with it any guard or attempt.
    pub(super) fn viewed_as(&self, ty: Ty) -> Self {
        let borrows = self.guard.or(self.borrows);
        Self {
            borrows,
            attempt: self.attempt.clone().filter(|_| borrows.is_some()),
            ..self.seen_as(ty)
        }
    }

    /// Whether this is a poisoning lock's `Result`, which has the guard in it even if it is an error.
    pub(super) fn is_lock_result(&self) -> bool {
        matches!(self.ty.peeled(), Ty::Optional(_))
            && self.guard.is_some()
            && self.attempt.is_none()
    }

    /// Some element of a collection. Which one is not known.
    pub(super) fn element(&self, ty: Ty) -> Self {
        Self { ty, class: self.class.clone(), ..Self::default() }
    }

    /// Merges the values of two branches, and keeps what is true of both.
    pub(super) fn either(self, other: Self) -> Self {
        Self {
            ty: if self.ty.is_unknown() { other.ty } else { self.ty },
            place: self.place.filter(|place| Some(place) == other.place.as_ref()),
            class: self.class.filter(|class| Some(class) == other.class.as_ref()),
            guard: self.guard.filter(|guard| Some(*guard) == other.guard),
            ..Self::default()
        }
    }
}
