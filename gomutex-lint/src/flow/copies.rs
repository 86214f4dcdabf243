//! The lint `copied_guard`: guards and locks that are copied, moved or overwritten.

use proc_macro2::{Span, TokenStream, TokenTree};
use quote::ToTokens;
use syn::spanned::Spanned;
use syn::{Expr, Pat, Stmt};

use super::closures::is_among;
use super::state::{Fact, Status};
use super::value::Value;
use super::walk::Flow;
use crate::finding::{Finding, Lint};
use crate::summary::Root;
use crate::types::{Family, Ty};

/// Methods that change a collection or a string, and do nothing else.
const CHANGING: &str = "push push_back push_front push_str insert remove clear extend extend_from_slice \
    append pop pop_front pop_back retain truncate sort sort_unstable reverse dedup";

/// Whether another crate's function copies the bytes behind its first argument.
pub(super) fn is_bitwise_copy(path: &[String]) -> bool {
    let names = "read read_unaligned read_volatile transmute_copy copy copy_nonoverlapping";
    matches!(path, [.., module, name] if is_among("ptr mem intrinsics", module) && is_among(names, name))
}

impl Flow<'_> {
    pub(super) fn bitwise_copy(&mut self, pointer: &Value, span: Span) -> Value {
        let (Ty::Reference(copied) | Ty::Pointer(copied)) = &pointer.ty else {
            return Value::default();
        };
        let has_lock = || self.index.owns(copied, |ty| matches!(ty, Ty::Lock(..)));
        // Out of a raw pointer, a whole value is usually being moved.
        let is_borrowed = matches!(pointer.ty, Ty::Reference(_));
        let (what, consequence) = match **copied {
            Ty::Guard(..) => ("guard", "both copies will unlock"),
            Ty::Lock(..) => ("lock", "a copy of a held lock is never unlocked"),
            Ty::Declared(..) if is_borrowed && has_lock() => {
                ("struct with a lock", "a copy of a held lock is never unlocked")
            }
            _ => return Value::default(),
        };
        let is_forgotten = pointer
            .place
            .as_ref()
            .is_some_and(|place| self.undropped.iter().any(|whole| whole.contains(place)));
        if self.is_reporting() && !is_forgotten {
            let is_inside =
                |fact: &&Fact| pointer.place.as_ref().is_some_and(|place| fact.is_within(place));
            let taken = self.state.of(pointer.borrows).or(self.state.held().find(is_inside));
            let finding = Finding::new(
                Lint::CopiedGuard,
                format!("this makes a bitwise copy of a {what}"),
                [(self.file_span(span), consequence)]
                    .into_iter()
                    .chain(taken.map(|fact| (fact.since, "locked here"))),
                format!(
                    "pass a reference to the {what} instead; to move it this way, `mem::forget` the original"
                ),
            );
            self.copies.push((pointer.place.clone(), finding));
        }
        Ty::clone(copied).into()
    }

    /// Notes that `value` will never be dropped, so a bitwise copy out of it is really a move.
    pub(super) fn forgotten(&mut self, value: &Value) {
        if let Some(whole) = &value.place {
            self.copies.retain(|(copied, _)| {
                !copied.as_ref().is_some_and(|copied| whole.contains(copied))
            });
            self.undropped.push(whole.clone());
        }
    }

    /// Finds a copy of guarded data that is changed and thrown away. `rest` follows `statement` in its block.
    pub(super) fn check_discarded_copy(&mut self, statement: &Stmt, rest: &[Stmt]) {
        let (copy, name) = match statement {
            Stmt::Local(syn::Local { pat: Pat::Ident(name), init: Some(init), .. })
                if name.mutability.is_some() =>
            {
                (&*init.expr, Some(&name.ident))
            }
            Stmt::Expr(expr, Some(_)) => (changed(expr).unwrap_or(expr), None),
            _ => return,
        };
        let Expr::MethodCall(clone) = copy else { return };
        if clone.method != "clone" || !self.is_reporting() {
            return;
        }
        // The receiver is evaluated here only for its type, so the state is restored afterwards.
        let before = (
            self.state.clone(),
            self.temporaries.clone(),
            std::mem::replace(&mut self.is_dry_run, true),
        );
        let guard = self.operand(&clone.receiver);
        (self.state, self.temporaries, self.is_dry_run) = before;
        let Ty::Guard(lock, data) = guard.ty.without_references() else { return };
        // The data may be a handle such as an `Arc`, and changes through a clone of that are not
        // lost.
        let is_handle = !matches!(**data, Ty::Plain | Ty::Collection(_) | Ty::Map(_));
        let is_only_changed = |name: &syn::Ident| {
            let mut uses =
                rest.iter().filter(|later| mentions(later.to_token_stream(), name) > 0).peekable();
            let changes = |later: &Stmt| {
                let Stmt::Expr(expr, Some(_)) = later else { return false };
                let is_call = matches!(expr, Expr::MethodCall(_));
                matches!(changed(expr), Some(Expr::Path(path)) if path.path.is_ident(name))
                    && mentions(later.to_token_stream(), name) == 1
                    && !(is_call && is_handle)
            };
            uses.peek().is_some() && uses.all(changes)
        };
        let is_bare = matches!(statement, Stmt::Expr(expr, _) if std::ptr::eq(expr, copy));
        if lock.family != Family::Dashmap && name.map_or(is_bare || !is_handle, is_only_changed) {
            self.report(Finding::new(
                Lint::CopiedGuard,
                "this copies the data, not the guard, and the copy is thrown away",
                [(
                    self.file_span(clone.method.span()),
                    "changes to the copy do not reach the lock's data",
                )],
                "change the data through the guard itself",
            ));
        }
    }

    fn held_within(&self, value: &Value) -> Option<Fact> {
        let whole = value.place.as_ref()?;
        self.state
            .facts
            .iter()
            .find(|fact| fact.status == Status::Held && fact.is_within(whole))
            .cloned()
    }

    /// Reports a held bare lock within `value`, which is being moved.
    pub(super) fn check_move(&mut self, value: &Value, expr: &Expr) {
        let (Ty::Lock(..) | Ty::Declared(..), Some(moved), Expr::Path(_) | Expr::Field(_)) =
            (&value.ty, &value.place, expr)
        else {
            return;
        };
        if let Some(fact) =
            self.held_within(value).filter(|_| !matches!(moved.root, Root::Global(_)))
        {
            self.report(Finding::new(
                Lint::CopiedGuard,
                format!("`{}` is moved while it is locked", fact.target.name()),
                [(self.file_span(expr.span()), "moved here"), (fact.since, "locked here")],
                "pass a reference or an `Arc`, or unlock first",
            ));
        }
        self.state.forget(moved);
    }

    /// Reports a held bare lock within `old`, which is being assigned to.
    pub(super) fn check_overwrite(&mut self, old: &Value, expr: &Expr) {
        let is_inline =
            self.index.owns(&old.ty, |ty| matches!(ty, Ty::Lock(lock, _) if lock.is_bare()));
        if let Some(fact) = self.held_within(old).filter(|_| is_inline) {
            self.report(Finding::new(
                Lint::CopiedGuard,
                format!("`{}` is overwritten while it is locked", fact.target.name()),
                [
                    (
                        self.file_span(expr.span()),
                        "the new lock is not locked, so unlocking it panics",
                    ),
                    (fact.since, "locked here"),
                ],
                "assign the other fields one by one, or unlock first",
            ));
        }
    }
}

/// What a statement such as `x.push(1)`, `x += 1` or `x.field = 1` changes.
fn changed(statement: &Expr) -> Option<&Expr> {
    let mut target = match statement {
        Expr::MethodCall(call) if is_among(CHANGING, &call.method.to_string()) => &call.receiver,
        Expr::Assign(assignment) => &assignment.left,
        Expr::Binary(binary)
            if is_among("+= -= *= /= |= &=", &binary.op.to_token_stream().to_string()) =>
        {
            &binary.left
        }
        _ => return None,
    };
    while let Expr::Field(syn::ExprField { base: expr, .. })
    | Expr::Index(syn::ExprIndex { expr, .. }) = &**target
    {
        target = expr;
    }
    Some(target)
}

/// Counts the uses of a variable in the tokens, including those in format strings.
fn mentions(tokens: TokenStream, name: &syn::Ident) -> usize {
    let count = |token| match token {
        TokenTree::Ident(ident) => usize::from(ident == *name),
        TokenTree::Group(group) => mentions(group.stream(), name),
        TokenTree::Literal(text) => usize::from(text.to_string().contains(&format!("{{{name}"))),
        TokenTree::Punct(_) => 0,
    };
    tokens.into_iter().map(count).sum()
}
