//! Copying: `copied_guard`.

use proc_macro2::Span;
use syn::spanned::Spanned;
use syn::{Expr, ExprMethodCall};

use super::state::Status;
use super::{Flow, Value};
use crate::lint::finding::{Finding, Lint};
use crate::lint::types::Ty;

/// Whether a function of this name, outside the package, copies the bytes behind its first argument.
pub(super) fn is_bitwise_copy(name: &str) -> bool {
    ["read", "read_unaligned", "read_volatile", "transmute_copy", "copy", "copy_nonoverlapping"]
        .contains(&name)
}

impl Flow<'_, '_> {
    pub(super) fn bitwise_copy(&mut self, pointer: &Value, span: Span) -> Value {
        let Ty::Shared(copied) = &pointer.ty else { return Value::default() };
        let (what, consequence) = match **copied {
            Ty::Guard => ("guard", "both copies will unlock"),
            Ty::Lock(_) => ("lock", "a copy of a held lock is never unlocked"),
            _ => return Value::default(),
        };
        let is_forgotten = pointer
            .place
            .as_ref()
            .is_some_and(|place| self.undropped.iter().any(|whole| whole.contains(place)));
        if self.is_reporting() && !is_forgotten {
            let taken = self.state.facts.iter().find(|fact| match fact.status {
                Status::Guarded(_, hold)
                    if self.variables.iter().any(|(_, value)| {
                        value.guard == Some(hold) && value.place == pointer.place
                    }) =>
                {
                    true
                }
                Status::Guarded(..) | Status::Held(_) => {
                    Some(&fact.place) == pointer.place.as_ref()
                }
                Status::New | Status::Unlocked(_) => false,
            });
            let finding = Finding {
                lint: Lint::CopiedGuard,
                message: format!("this makes a bitwise copy of a {what}"),
                primary: (span, consequence),
                secondary: taken.map(|fact| (fact.since, "locked here")),
                help: format!(
                    "pass a reference to the {what} instead; to move it this way, `mem::forget` the original"
                ),
            };
            self.copies.push((pointer.place.clone(), finding));
        }
        Ty::clone(copied).into()
    }

    /// `value` will never be dropped, so copying out of it is moving.
    pub(super) fn forgotten(&mut self, value: &Value) {
        if let Some(whole) = &value.place {
            self.copies.retain(|(copied, _)| {
                !copied.as_ref().is_some_and(|copied| whole.contains(copied))
            });
        }
    }

    pub(super) fn cloned_guard(&mut self, call: &ExprMethodCall) {
        // Nobody takes `lock.lock().clone()` for a second guard.
        let Expr::Path(guard) = &*call.receiver else { return };
        let Some(name) = guard.path.get_ident() else { return };
        self.report(Finding {
            lint: Lint::CopiedGuard,
            message: format!("`{name}.clone()` copies the data, not the guard"),
            primary: (call.method.span(), "the copy is not protected by the lock"),
            secondary: Some((name.span(), "this is a guard")),
            help: format!("write `(*{name}).clone()` to show that the data is meant"),
        });
    }

    /// `value` is used by value.
    pub(super) fn check_move(&mut self, value: &Value, expr: &Expr) {
        let (Ty::Lock(_) | Ty::Struct(_), Some(moved), Expr::Path(_) | Expr::Field(_)) =
            (&value.ty, &value.place, expr)
        else {
            return;
        };
        let held = self
            .state
            .facts
            .iter()
            .find(|fact| matches!(fact.status, Status::Held(_)) && moved.contains(&fact.place));
        if let Some(fact) = held.filter(|_| !moved.is_static()).cloned() {
            self.report(Finding {
                lint: Lint::CopiedGuard,
                message: format!("`{}` is moved while it is locked", fact.place),
                primary: (expr.span(), "moved here"),
                secondary: Some((fact.since, "locked here")),
                help: "pass a reference or an `Arc`, or unlock first".into(),
            });
        }
        self.state.forget(moved);
    }
}
