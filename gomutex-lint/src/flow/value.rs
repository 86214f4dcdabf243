//! What is known of an expression's value.

use std::rc::Rc;
use std::sync::Arc;

use super::state::{Fact, Hold};
use crate::ids::Spot;
use crate::summary::{Class, Place, Summary};
use crate::types::{Action, Ty};

#[derive(Clone, Default)]
pub(super) struct Value {
    pub(super) ty: Ty,
    /// The object that it is, or points to. A guard points to the data.
    pub(super) place: Option<Place>,
    /// The field or static that it comes from.
    pub(super) class: Option<Class>,
    /// The hold whose guard it is, or has in it.
    pub(super) guard: Option<Hold>,
    /// The hold whose guard it refers to.
    pub(super) borrows: Option<Hold>,
    /// What is true if it is `Some`, `Ok` or `true`.
    pub(super) attempt: Option<Fact>,
    /// What awaiting it does.
    pub(super) pending: Option<Rc<Pending>>,
    /// The parts of a tuple that is written out.
    pub(super) parts: Vec<Value>,
    /// The closure that it is.
    pub(super) closure: Option<usize>,
    /// Whether it is written as a literal or a variant, with which a callee's choice may be foregone.
    pub(super) is_constant: bool,
}

pub(super) enum Pending {
    Lock(Box<Value>, Action, Spot),
    Call(Callee, Vec<Value>),
}

/// A function that is being called.
#[derive(Clone)]
pub(super) struct Callee {
    pub(super) id: crate::ids::FunctionId,
    pub(super) summary: Arc<Summary>,
    pub(super) result: Ty,
    pub(super) at: Spot,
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
        Self { borrows: self.guard.or(self.borrows), ..self.seen_as(self.ty.clone().borrowed()) }
    }

    /// Some element of a collection. Which one is not known.
    pub(super) fn element(&self, ty: Ty) -> Self {
        Self { ty, class: self.class.clone(), ..Self::default() }
    }

    /// What is true of either.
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
