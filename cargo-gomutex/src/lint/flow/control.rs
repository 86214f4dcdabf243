//! Statements, branches, loops and closures.

use std::mem;

use syn::{Block, Expr, Pat, Stmt, UnOp};

use super::state::State;
use super::{Flow, Value};

impl Flow<'_, '_> {
    /// Runs `body`, and then drops the temporaries that it made.
    pub(super) fn statement<R>(&mut self, body: impl FnOnce(&mut Self) -> R) -> R {
        let outer = mem::take(&mut self.temporaries);
        let result = body(self);
        for hold in mem::replace(&mut self.temporaries, outer) {
            self.state.release(Some(hold));
        }
        result
    }

    /// Runs `body`, and then drops its temporaries and the variables that it declared.
    fn scoped<R>(&mut self, body: impl FnOnce(&mut Self) -> R) -> R {
        let outer = self.variables.len();
        let result = self.statement(body);
        for (_, value) in self.variables.split_off(outer) {
            self.state.release(value.guard);
        }
        result
    }

    pub(super) fn block(&mut self, block: &Block) -> Value {
        let outer = self.scope.module;
        self.scope.module = self.index.block_module(block).unwrap_or(outer);
        let value = self.scoped(|flow| {
            let values =
                block.stmts.iter().map(|statement| flow.statement(|flow| flow.run(statement)));
            values.fold(Value::default(), |_, value| value)
        });
        self.scope.module = outer;
        Value { guard: None, ..value }
    }

    fn run(&mut self, statement: &Stmt) -> Value {
        let (attributes, is_tail) = match statement {
            Stmt::Local(local) => (&local.attrs[..], false),
            Stmt::Macro(call) => (&call.attrs[..], false),
            Stmt::Expr(expr, semicolon) => (attributes_of(expr), semicolon.is_none()),
            Stmt::Item(_) => return Value::default(),
        };
        let without = attributes
            .iter()
            .any(|attribute| attribute.path().is_ident("cfg"))
            .then(|| self.state.clone());
        let value = match statement {
            Stmt::Local(local) => self.local(local),
            Stmt::Macro(call) => self.macro_call(&call.mac),
            Stmt::Expr(expr, _) => self.moved(expr),
            Stmt::Item(_) => Value::default(),
        };
        // A statement under `cfg` may not be there at all.
        without.into_iter().for_each(|without| self.state.join(without));
        if is_tail { value } else { Value::default() }
    }

    fn local(&mut self, local: &syn::Local) -> Value {
        let mut value = Value::default();
        if let Some(init) = &local.init {
            let takes_whole = matches!(&local.pat, Pat::Ident(name) if name.by_ref.is_none())
                || matches!(local.pat, Pat::Type(_));
            value = if takes_whole { self.taken(&init.expr) } else { self.operand(&init.expr) };
            if let Some((_, otherwise)) = &init.diverge {
                let matched = self.state.clone();
                self.state.release(value.guard);
                self.moved(otherwise);
                self.state = matched;
            }
        }
        self.bind(&local.pat, value);
        Value::default()
    }

    /// Evaluates a condition. The state becomes that in which it is true; the other is returned.
    fn condition(&mut self, condition: &Expr) -> State {
        match condition {
            Expr::Paren(inner) => self.condition(&inner.expr),
            Expr::Unary(not) if matches!(not.op, UnOp::Not(_)) => {
                let when_false = self.condition(&not.expr);
                mem::replace(&mut self.state, when_false)
            }
            Expr::Binary(both) if matches!(both.op, syn::BinOp::And(_)) => {
                let mut when_false = self.condition(&both.left);
                when_false.join(self.condition(&both.right));
                when_false
            }
            Expr::Let(binding) => {
                let earlier = self.temporaries.len();
                let value = self.operand(&binding.expr);
                // Since edition 2024 the scrutinee's temporaries are dropped before an `else`.
                let mut when_false = self.state.clone();
                self.temporaries[earlier..].iter().for_each(|hold| when_false.release(Some(*hold)));
                self.bind(&binding.pat, value);
                when_false
            }
            _ => {
                let attempt = self.statement(|flow| flow.operand(condition).attempt);
                let when_false = self.state.clone();
                attempt
                    .into_iter()
                    .for_each(|fact| self.state.learn(fact.place, fact.status, fact.since));
                when_false
            }
        }
    }

    pub(super) fn if_else(&mut self, branch: &syn::ExprIf) -> Value {
        let otherwise = self.scoped(|flow| {
            let otherwise = flow.condition(&branch.cond);
            flow.block(&branch.then_branch);
            otherwise
        });
        let then = mem::replace(&mut self.state, otherwise);
        if let Some((_, otherwise)) = &branch.else_branch {
            self.scoped(|flow| flow.moved(otherwise));
        }
        self.state.join(then);
        Value::default()
    }

    /// The right side of `&&` or `||`, which may not run.
    pub(super) fn maybe(&mut self, expr: &Expr) {
        let skipped = self.state.clone();
        self.statement(|flow| flow.operand(expr));
        self.state.join(skipped);
    }

    pub(super) fn match_arms(&mut self, choice: &syn::ExprMatch) -> Value {
        let value = self.operand(&choice.expr);
        // An arm may bind the guard itself, and drop it.
        self.state.release(value.guard);
        let before = mem::replace(&mut self.state, State::unreachable());
        for arm in &choice.arms {
            let earlier_arms = mem::replace(&mut self.state, before.clone());
            self.scoped(|flow| {
                flow.bind(&arm.pat, Value { guard: None, ..value.clone() });
                flow.moved(&arm.body)
            });
            self.state.join(earlier_arms);
        }
        Value::default()
    }

    /// Any loop. With no `condition` and no `pattern` it ends only by `break`.
    pub(super) fn repeat(
        &mut self,
        condition: Option<&Expr>,
        pattern: Option<&Pat>,
        body: &Block,
    ) -> Value {
        let pass = |flow: &mut Self| {
            let outer = mem::take(&mut flow.jumps);
            let mut done = flow.scoped(|flow| {
                let done = match (condition, pattern) {
                    (Some(condition), _) => flow.condition(condition),
                    (None, Some(_)) => flow.state.clone(),
                    (None, None) => State::unreachable(),
                };
                pattern.into_iter().for_each(|pattern| flow.bind(pattern, Value::default()));
                flow.block(body);
                done
            });
            // A label may lead to an outer loop, so the jumps count there too.
            for jump in mem::replace(&mut flow.jumps, outer) {
                flow.state.join(jump.clone());
                done.join(jump.clone());
                flow.jumps.push(jump);
            }
            done
        };
        // What a later round can rely on is what holds both before the first and after it.
        if !self.is_rehearsal && !self.state.facts.is_empty() {
            let (before, jumps) = (self.state.clone(), self.jumps.len());
            self.is_rehearsal = true;
            pass(self);
            self.is_rehearsal = false;
            self.jumps.truncate(jumps);
            let after = mem::replace(&mut self.state, before);
            self.state.join(after);
        }
        let mut done = pass(self);
        if done.is_reachable {
            done.join(mem::take(&mut self.state));
        }
        self.state = done;
        Value::default()
    }

    /// A block with a label, which `break` may leave.
    pub(super) fn labelled(&mut self, block: &Block) -> Value {
        let earlier = self.jumps.len();
        self.block(block);
        self.jumps[earlier..].iter().for_each(|jump| self.state.join(jump.clone()));
        Value::default()
    }

    pub(super) fn jump(&mut self) -> Value {
        self.jumps.push(mem::replace(&mut self.state, State::unreachable()));
        Value::default()
    }

    /// A closure or an async block. It runs at some other time, so it starts knowing nothing.
    pub(super) fn deferred(&mut self, body: impl FnOnce(&mut Self)) -> Value {
        let (outer, jumps, exits) =
            (mem::take(&mut self.state), mem::take(&mut self.jumps), mem::take(&mut self.exits));
        let closure = self.threads.enter(&outer);
        let captured = mem::take(&mut self.moved_guards);
        self.scoped(body);
        (self.state, self.jumps, self.exits) = (outer, jumps, exits);
        for guard in mem::replace(&mut self.moved_guards, captured) {
            self.release(Some(guard));
        }
        for place in self.threads.leave(closure) {
            self.state.forget(&place);
        }
        Value { closure: Some(closure), ..Value::default() }
    }
}

fn attributes_of(expr: &Expr) -> &[syn::Attribute] {
    match expr {
        Expr::MethodCall(call) => &call.attrs,
        Expr::Call(call) => &call.attrs,
        Expr::Block(block) => &block.attrs,
        Expr::If(branch) => &branch.attrs,
        Expr::Return(exit) => &exit.attrs,
        _ => &[],
    }
}
