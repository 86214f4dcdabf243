//! When guards are dropped, by the rules of the Reference's chapter on destructors.

use std::mem;

use syn::{Expr, Pat, Stmt, UnOp};

use super::state::Hold;
use super::value::Value;
use super::walk::Flow;

impl Flow<'_> {
    /// Runs `body` as a temporary scope.
    pub(super) fn statement<R>(&mut self, body: impl FnOnce(&mut Self) -> R) -> R {
        let outer = mem::take(&mut self.temporaries);
        let result = body(self);
        for hold in mem::replace(&mut self.temporaries, outer) {
            self.state.release(Some(hold));
        }
        result
    }

    /// Runs `body` as a temporary scope whose result is moved out, and so keeps its guard.
    pub(super) fn scope_with_result(&mut self, body: impl FnOnce(&mut Self) -> Value) -> Value {
        let value = self.statement(|flow| {
            let value = body(flow);
            flow.temporaries.retain(|hold| Some(*hold) != value.guard);
            value
        });
        self.temporaries.extend(value.guard);
        value
    }

    /// Drops all variables but the first `kept`. `result` is moved out of their scope.
    pub(super) fn drop_variables(&mut self, kept: usize, result: &Value) {
        for (_, variable) in self.variables.split_off(kept) {
            self.state.release(variable.guard.filter(|_| variable.guard != result.guard));
        }
        self.temporaries.extend(result.guard);
    }

    /// Drops the guards that were acquired after hold `number`. A `break` leaves scopes without
    /// reaching their ends, where guards are otherwise dropped.
    pub(super) fn drop_holds_since(&mut self, number: usize) {
        self.state.facts.retain(|fact| fact.hold().is_none_or(|hold| hold.0 <= number));
    }

    /// Evaluates a `let`'s initialiser. Also returns the guards that then live to the end of the block.
    pub(super) fn initialiser(&mut self, pattern: &Pat, expr: &Expr) -> (Value, Vec<Hold>) {
        let mut extended = Vec::new();
        if binds_by_reference(pattern) {
            extend(expr, &mut extended);
        }
        find_borrows(expr, &mut extended);
        let outer = mem::replace(&mut self.extended, (extended, Vec::new()));
        let takes_whole = matches!(pattern, Pat::Ident(name) if name.by_ref.is_none())
            || matches!(pattern, Pat::Type(_));
        let value = if takes_whole { self.by_value(expr) } else { self.operand(expr) };
        (value, mem::replace(&mut self.extended, outer).1)
    }

    /// If the current `let` extends the temporary of `expr`, keeps the guard in its `value` alive.
    pub(super) fn keep_if_extended(&mut self, expr: &Expr, value: &Value) {
        if let Some(hold) = value.guard.filter(|hold| self.temporaries.contains(hold))
            && self.extended.0.contains(&std::ptr::from_ref(expr))
        {
            self.temporaries.retain(|other| *other != hold);
            self.extended.1.push(hold);
        }
    }
}

fn binds_by_reference(pattern: &Pat) -> bool {
    match pattern {
        Pat::Ident(name) => name.by_ref.is_some(),
        Pat::Type(typed) => binds_by_reference(&typed.pat),
        Pat::Paren(inner) => binds_by_reference(&inner.pat),
        Pat::Struct(fields) => fields.fields.iter().any(|field| binds_by_reference(&field.pat)),
        Pat::Tuple(syn::PatTuple { elems, .. })
        | Pat::TupleStruct(syn::PatTupleStruct { elems, .. })
        | Pat::Slice(syn::PatSlice { elems, .. }) => elems.iter().any(binds_by_reference),
        _ => false,
    }
}

/// Goes through the *extending expressions* of an initialiser, and extends what they borrow.
fn find_borrows(expr: &Expr, extended: &mut Vec<*const Expr>) {
    let mut within = |inner: &Expr| find_borrows(inner, extended);
    match expr {
        Expr::Reference(borrow) => {
            find_borrows(&borrow.expr, extended);
            extend(&borrow.expr, extended);
        }
        Expr::Paren(syn::ExprParen { expr, .. }) | Expr::Cast(syn::ExprCast { expr, .. }) => {
            within(expr)
        }
        Expr::Array(syn::ExprArray { elems, .. }) | Expr::Tuple(syn::ExprTuple { elems, .. }) => {
            elems.iter().for_each(within)
        }
        Expr::Struct(literal) => literal.fields.iter().for_each(|field| within(&field.expr)),
        Expr::Block(syn::ExprBlock { block, .. }) | Expr::Unsafe(syn::ExprUnsafe { block, .. }) => {
            tail(block).into_iter().for_each(within);
        }
        Expr::If(branch) => {
            let otherwise = branch.else_branch.as_ref().map(|(_, otherwise)| &**otherwise);
            tail(&branch.then_branch).into_iter().chain(otherwise).for_each(within);
        }
        Expr::Match(choice) => choice.arms.iter().for_each(|arm| within(&arm.body)),
        _ => {}
    }
}

fn tail(block: &syn::Block) -> Option<&Expr> {
    if let Some(Stmt::Expr(tail, None)) = block.stmts.last() { Some(tail) } else { None }
}

/// Marks `expr` as extended. Borrowing a field, an element or a dereference extends the value that
/// it is part of.
fn extend(expr: &Expr, extended: &mut Vec<*const Expr>) {
    match expr {
        Expr::Unary(syn::ExprUnary { op: UnOp::Deref(_), expr, .. })
        | Expr::Paren(syn::ExprParen { expr, .. })
        | Expr::Reference(syn::ExprReference { expr, .. })
        | Expr::Index(syn::ExprIndex { expr, .. })
        | Expr::Field(syn::ExprField { base: expr, .. }) => extend(expr, extended),
        _ => extended.push(expr),
    }
}
