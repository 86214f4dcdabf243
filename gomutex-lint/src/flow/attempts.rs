//! Guards inside an `Option` or a `Result`, as from `try_lock` or from a dashmap's `get`.
//!
//! Such a value holds its lock only if the attempt succeeded. The lock is certainly held in code that
//! has found the value to be `Some` or `Ok`. It is [`Status::Attempted`] for as long as the code has
//! not looked at the value, which is enough for `held_across_await`: every success reaches the
//! `.await` with the lock held. Any other use of the value may lead to a branch that only failures
//! take, so the attempt is then forgotten.

use syn::{Expr, Pat};

use super::closures::is_among;
use super::state::{Fact, State, Status};
use super::value::Value;
use super::walk::Flow;

impl Flow<'_> {
    /// Gives `value` the guard that `fact` describes, for the case that it is `Some` or `Ok`.
    pub(super) fn attempted(&mut self, fact: Fact, value: Value) -> Value {
        let value = Value { guard: fact.hold(), attempt: Some(fact), ..value };
        self.resume_attempt(&value);
        value
    }

    /// Notes that the temporary `value` may still have the guard of its attempt in it.
    pub(super) fn resume_attempt(&mut self, value: &Value) {
        if let Some((fact, hold)) = value.attempt.clone().zip(value.guard) {
            self.hold(Fact { status: Status::Attempted(hold), ..fact });
        }
    }

    /// Notes that the code looks at `value`, and so may learn that an attempt in it failed.
    pub(super) fn forget_attempt(&mut self, value: &Value) {
        value.parts.iter().for_each(|part| self.forget_attempt(part));
        self.state.facts.retain(|fact| Some(fact.status) != value.guard.map(Status::Attempted));
    }

    /// Evaluates a condition such as `variable.is_some()`, as [`condition`](Self::condition) does.
    /// Returns `None` if it is not a test of a variable's attempt.
    pub(super) fn test_attempt(&mut self, condition: &Expr) -> Option<State> {
        let Expr::MethodCall(call) = condition else { return None };
        let Expr::Path(variable) = &*call.receiver else { return None };
        let name = call.method.to_string();
        is_among("is_some is_ok is_none is_err", &name).then_some(())?;
        let value = self.path(&variable.path);
        let fact = value.attempt.filter(|_| value.guard.is_some())?;
        self.state.release(value.guard);
        let mut when_false = self.state.clone();
        let on_success =
            if is_among("is_some is_ok", &name) { &mut self.state } else { &mut when_false };
        on_success.learn(fact);
        Some(when_false)
    }
}

/// Whether a successful attempt may get past a `match` arm with this pattern to the next arm.
pub(super) fn lets_success_pass(pattern: &Pat) -> bool {
    match pattern {
        Pat::Guard(_) => true,
        Pat::Ident(name) => name.ident == "None",
        Pat::TupleStruct(variant) => variant.path.is_ident("Err"),
        _ => false,
    }
}

/// Whether a pattern matches any value, as `_` and a variable do.
pub(super) fn is_catch_all(pattern: &Pat) -> bool {
    match pattern {
        Pat::Wild(_) => true,
        Pat::Ident(name) => name.ident != "None" && name.subpat.is_none(),
        _ => false,
    }
}
