//! Closures and `async` blocks: those that run at once, and those that run at some other time.

use std::mem;

use syn::{Expr, ExprClosure, ExprMethodCall};

use super::value::Value;
use super::walk::Flow;

/// Methods that call their closure before they return, whatever type they are of.
const EAGER: &str = "all any find find_map fold try_fold try_for_each position max_by max_by_key min_by \
    min_by_key partition retain retain_mut sort_by sort_by_key sort_by_cached_key sort_unstable_by \
    sort_unstable_by_key binary_search_by binary_search_by_key dedup_by_key resize_with map_or map_or_else \
    is_some_and is_none_or is_ok_and ok_or_else unwrap_or_else or_insert_with or_insert_with_key \
    and_modify get_or_insert_with get_or_init get_or_try_init call_once with_context with_borrow with_borrow_mut in_scope";
/// Methods that call their closure at once on an `Option`, but later on a future or a stream.
const AMBIGUOUS: &str = "and_then or_else map_err then for_each inspect_err with";
/// Methods like those in `AMBIGUOUS`, which on an iterator call their closure only when it is
/// consumed.
const ADAPTORS: &str = "map filter inspect filter_map flat_map take_while skip_while map_while";
const ITERATORS: &str = "iter iter_mut into_iter values values_mut keys drain chars bytes lines split \
    enumerate rev zip chain cloned skip take filter_map flat_map flatten windows chunks";

pub(super) fn is_among(names: &str, name: &str) -> bool {
    names.split_ascii_whitespace().any(|known| known == name)
}

fn is_iterator(expr: &Expr) -> bool {
    match expr {
        Expr::Paren(inner) => matches!(*inner.expr, Expr::Range(_)) || is_iterator(&inner.expr),
        Expr::MethodCall(call) => {
            let name = call.method.to_string();
            is_among(ITERATORS, &name) && name != "take" && name != "cloned"
                || is_among(ADAPTORS, &name) && is_iterator(&call.receiver)
                || is_among(ITERATORS, &name) && is_iterator(&call.receiver)
        }
        _ => false,
    }
}

/// Whether a method of another crate runs `closure` at once. `is_consumed` says that the method's result
/// is used up on the span.
pub(super) fn runs_at_once(
    call: &ExprMethodCall,
    closure: &ExprClosure,
    is_consumed: bool,
) -> bool {
    let name = call.method.to_string();
    // A closure that is kept for later nearly always needs `move`, so one without it runs now.
    let borrows = closure.capture.is_none();
    let on_iterator = is_iterator(&call.receiver);
    closure.asyncness.is_none()
        && (is_among(EAGER, &name)
            || is_among(AMBIGUOUS, &name) && (borrows || on_iterator)
            || is_among(ADAPTORS, &name) && if on_iterator { is_consumed } else { borrows })
}

impl Flow<'_> {
    /// Walks a closure's body, with `argument` bound to its last parameter.
    pub(super) fn closure_body(&mut self, closure: &ExprClosure, mut argument: Value) -> Value {
        for (position, input) in closure.inputs.iter().enumerate() {
            let is_last = position + 1 == closure.inputs.len();
            self.bind(input, if is_last { mem::take(&mut argument) } else { Value::default() });
        }
        self.scope_with_result(|flow| flow.by_value(&closure.body))
    }

    pub(super) fn run_closure(&mut self, closure: &ExprClosure, argument: Value) -> Value {
        self.immediate(|flow| flow.closure_body(closure, argument))
    }

    /// Walks the body of a closure or an `async` block, which `return` and `?` leave without
    /// leaving the function. Only the type and class of the result are kept.
    fn body(&mut self, body: impl FnOnce(&mut Self) -> Value) -> Value {
        let outer =
            (mem::take(&mut self.jumps), mem::take(&mut self.exits), mem::take(&mut self.results));
        let variables = self.variables.len();
        let value = self.statement(body);
        self.drop_variables(variables, &Value::default());
        (self.jumps, self.exits, self.results) = outer;
        value.element(value.ty.clone())
    }

    /// Walks a body that runs now, any number of times.
    pub(super) fn immediate(&mut self, body: impl FnOnce(&mut Self) -> Value) -> Value {
        let (before, moved, deciding_params) =
            (self.state.clone(), self.moved_guards.len(), self.deciding_params);
        let value = self.body(body);
        self.state.join(before);
        self.deciding_params = deciding_params;
        self.moved_guards[moved..].iter().for_each(|guard| self.state.release(Some(*guard)));
        value
    }

    /// Walks a body that runs at some other time, when no lock is known to be held.
    pub(super) fn deferred(&mut self, body: impl FnOnce(&mut Self) -> Value) -> Value {
        let (outer, moved, deciding_params) =
            (mem::take(&mut self.state), self.moved_guards.len(), self.deciding_params);
        let (closure, was_deferred) =
            (self.threads.enter(&outer), mem::replace(&mut self.is_deferred, true));
        let mentioned = mem::take(&mut self.mentioned);
        self.body(body);
        (self.state, self.is_deferred, self.deciding_params) =
            (outer, was_deferred, deciding_params);
        // A `move` closure takes ownership of every guard that it names.
        let inner = mem::replace(&mut self.mentioned, mentioned);
        self.moved_guards.extend(inner);
        self.moved_guards[moved..].iter().for_each(|guard| self.state.release(Some(*guard)));
        for place in self.threads.leave(closure) {
            self.state.forget(&place);
        }
        Value { closure: Some(closure), ..Value::default() }
    }
}
