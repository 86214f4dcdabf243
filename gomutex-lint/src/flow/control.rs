//! Statements, branches and loops.

use std::mem;

use syn::{Block, Expr, Pat, Stmt, UnOp};

use super::attempts;
use super::state::State;
use super::value::Value;
use super::walk::Flow;
use crate::types::Ty;

impl Flow<'_> {
    pub(super) fn block(&mut self, block: &Block) -> Value {
        let (outer, variables) = (self.scope.module, self.variables.len());
        self.scope.module =
            *self.package.trees.blocks.get(&std::ptr::from_ref(block)).unwrap_or(&outer);
        let mut value = Value::default();
        for (position, statement) in block.stmts.iter().enumerate() {
            let is_tail = position + 1 == block.stmts.len()
                && matches!(
                    statement,
                    Stmt::Expr(_, None) | Stmt::Macro(syn::StmtMacro { semi_token: None, .. })
                );
            self.check_discarded_copy(statement, &block.stmts[position + 1..]);
            match (is_tail, self.package.edition) {
                // Before edition 2024, a tail's temporaries belong to the statement around the block.
                (true, ..2024) => value = self.run(statement),
                (true, _) => value = self.scope_with_result(|flow| flow.run(statement)),
                (false, _) => self.statement(|flow| _ = flow.run(statement)),
            }
        }
        self.drop_variables(variables, &value);
        self.scope.module = outer;
        value
    }

    fn run(&mut self, statement: &Stmt) -> Value {
        let attributes = match statement {
            Stmt::Local(local) => &local.attrs[..],
            Stmt::Macro(call) => &call.attrs[..],
            Stmt::Expr(expr, _) => attributes_of(expr),
            Stmt::Item(_) => &[],
        };
        let is_optional = attributes.iter().any(|attribute| attribute.path().is_ident("cfg"));
        let without = is_optional.then(|| self.state.clone());
        let value = match statement {
            Stmt::Local(local) => self.local(local),
            Stmt::Macro(call) => self.macro_call(&call.mac),
            Stmt::Expr(expr, Some(_)) => self.moved(expr),
            Stmt::Expr(expr, None) => self.by_value(expr),
            Stmt::Item(_) => Value::default(),
        };
        // A statement under `cfg` may not be there at all.
        without.into_iter().for_each(|without| self.state.join(without));
        value
    }

    fn local(&mut self, local: &syn::Local) -> Value {
        let Some(init) = &local.init else {
            self.bind(&local.pat, Value::default());
            return Value::default();
        };
        let (earlier, variables) = (self.temporaries.len(), self.variables.len());
        let (value, extended) = self.initialiser(&local.pat, &init.expr);
        if let Some((_, otherwise)) = &init.diverge {
            // The initialiser's temporaries are dropped before an `else`.
            let matched = self.state.clone();
            let dropped = self.temporaries[earlier..].iter().chain(&extended).chain(&value.guard);
            dropped.for_each(|hold| self.state.release(Some(*hold)));
            self.statement(|flow| flow.moved(otherwise));
            self.state = matched;
        }
        self.bind(&local.pat, value);
        let unnamed = extended
            .into_iter()
            .map(|hold| (String::new(), Value { guard: Some(hold), ..Value::default() }));
        self.variables.splice(variables..variables, unnamed);
        Value::default()
    }

    /// Evaluates a condition. It leaves the state in which the condition is true, and returns the
    /// one in which it is false.
    pub(super) fn condition(&mut self, condition: &Expr) -> State {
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
                self.forget_attempt(&value);
                let mut when_false = self.state.clone();
                // Where the pattern does not match, only a `PoisonError` could have the guard. That
                // is too rare to report.
                when_false.release(value.guard.filter(|_| matches!(value.ty, Ty::Optional(_))));
                if self.package.edition >= 2024 {
                    self.temporaries[earlier..]
                        .iter()
                        .for_each(|hold| when_false.release(Some(*hold)));
                }
                self.bind(&binding.pat, value);
                when_false
            }
            _ if let Some(when_false) = self.test_attempt(condition) => when_false,
            _ => {
                let attempt = self.statement(|flow| flow.operand(condition).attempt);
                let when_false = self.state.clone();
                attempt.into_iter().for_each(|fact| self.state.learn(fact));
                when_false
            }
        }
    }

    /// Evaluates a branch's condition with `choose`, and notes that the parameters which it reads
    /// decide whether the code after it is reached.
    fn deciding<R>(&mut self, choose: impl FnOnce(&mut Self) -> R) -> R {
        let outer = mem::take(&mut self.params_read);
        let result = choose(self);
        self.deciding_params |= self.params_read;
        self.params_read |= outer;
        result
    }

    /// Merges the states and values at the ends of branches. `deciding_params` is its value from before
    /// them.
    fn merge(&mut self, branches: Vec<(State, Value)>, deciding_params: u64) -> Value {
        if branches.iter().all(|(state, _)| state.is_reachable) {
            self.deciding_params = deciding_params;
        }
        self.state = State::unreachable();
        let mut result: Option<Value> = None;
        let mut guards = Vec::new();
        for (state, value) in branches.into_iter().filter(|(state, _)| state.is_reachable) {
            self.state.join(state);
            guards.push(value.guard);
            result = Some(match result {
                Some(earlier) => earlier.either(value),
                None => value,
            });
        }
        let result = result.unwrap_or_default();
        guards
            .into_iter()
            .filter(|guard| *guard != result.guard)
            .for_each(|guard| self.release(guard));
        result
    }

    pub(super) fn if_else(&mut self, branch: &syn::ExprIf) -> Value {
        let (deciding_params, variables) = (self.deciding_params, self.variables.len());
        let first = |flow: &mut Self, otherwise: &mut State| {
            *otherwise = flow.deciding(|flow| flow.condition(&branch.cond));
            let value = flow.scope_with_result(|flow| flow.block(&branch.then_branch));
            flow.drop_variables(variables, &value);
            value
        };
        let mut otherwise = State::unreachable();
        let value = match self.package.edition {
            // The temporaries of an `if let` belong to the statement around it.
            ..2024 => first(self, &mut otherwise),
            _ => self.scope_with_result(|flow| first(flow, &mut otherwise)),
        };
        let then = (mem::replace(&mut self.state, otherwise), value);
        let value = match &branch.else_branch {
            Some((_, otherwise)) => self.scope_with_result(|flow| flow.by_value(otherwise)),
            None => Value::default(),
        };
        let otherwise = (mem::take(&mut self.state), value);
        self.merge(vec![then, otherwise], deciding_params)
    }

    /// Evaluates the right side of `&&` or `||`, which may be skipped.
    pub(super) fn maybe(&mut self, expr: &Expr) {
        let skipped = self.state.clone();
        self.statement(|flow| flow.operand(expr));
        self.state.join(skipped);
    }

    pub(super) fn match_arms(&mut self, choice: &syn::ExprMatch) -> Value {
        let deciding_params = self.deciding_params;
        let scrutinee = self.deciding(|flow| flow.operand(&choice.expr));
        self.forget_attempt(&scrutinee);
        let (before, variables) = (self.state.clone(), self.variables.len());
        let mut may_be_success = true;
        let arm = |arm: &syn::Arm| {
            self.state = before.clone();
            // What a catch-all arm matches is kept until the arm ends, with any guard that is in it.
            if may_be_success && attempts::is_catch_all(&arm.pat) {
                self.resume_attempt(&scrutinee);
            }
            may_be_success &= attempts::lets_success_pass(&arm.pat);
            self.bind(&arm.pat, scrutinee.clone());
            let value = self.scope_with_result(|flow| flow.by_value(&arm.body));
            self.drop_variables(variables, &value);
            (mem::take(&mut self.state), value)
        };
        let arms = choice.arms.iter().map(arm).collect();
        self.merge(arms, deciding_params)
    }

    pub(super) fn for_loop(&mut self, repeat: &syn::ExprForLoop) -> Value {
        self.statement(|flow| {
            flow.consumed = &*repeat.expr;
            let mut items = flow.by_value(&repeat.expr);
            let element = flow.iterate(&mut items, &repeat.expr);
            flow.repeat(None, Some((&repeat.pat, &element)), &repeat.body);
            flow.release(items.guard);
        });
        Value::default()
    }

    /// Walks a loop of any kind. With no `condition` and no `element`, it ends only by `break`.
    pub(super) fn repeat(
        &mut self,
        condition: Option<&Expr>,
        element: Option<(&Pat, &Value)>,
        body: &Block,
    ) -> Value {
        let pass = |flow: &mut Self| {
            let (outer, variables, mut dropped) =
                (mem::take(&mut flow.jumps), flow.variables.len(), Vec::new());
            let mut done = flow.statement(|flow| {
                let done = match (condition, element) {
                    (Some(condition), _) => flow.condition(condition),
                    (None, Some(_)) => flow.state.clone(),
                    (None, None) => State::unreachable(),
                };
                dropped.clone_from(&flow.temporaries);
                element.into_iter().for_each(|(pattern, value)| flow.bind(pattern, value.clone()));
                flow.block(body);
                flow.drop_variables(variables, &Value::default());
                done
            });
            dropped.into_iter().for_each(|hold| done.release(Some(hold)));
            // A label may lead to an outer loop, so the jumps count there too.
            let mut jumped = State::unreachable();
            mem::replace(&mut flow.jumps, outer).into_iter().for_each(|jump| jumped.join(jump));
            flow.state.join(jumped.clone());
            done.join(jumped.clone());
            flow.jumps.push(jumped);
            done
        };
        // An iteration can rely only on facts that are true both before and after the body. A first
        // pass, which reports nothing, finds those.
        if !self.is_dry_run && !self.state.facts.is_empty() {
            let (before, jumps) = (self.state.clone(), self.jumps.len());
            self.is_dry_run = true;
            pass(self);
            self.is_dry_run = false;
            self.jumps.truncate(jumps);
            let after = mem::replace(&mut self.state, before);
            self.state.join(after);
        }
        let first = self.last_number;
        let mut done = pass(self);
        if done.is_reachable {
            done.join(mem::take(&mut self.state));
        }
        self.state = done;
        self.drop_holds_since(first);
        Value::default()
    }

    /// A block with a label, which `break` may leave.
    pub(super) fn labelled(&mut self, block: &Block) -> Value {
        let (earlier, first) = (self.jumps.len(), self.last_number);
        self.block(block);
        self.jumps[earlier..].iter().for_each(|jump| self.state.join(jump.clone()));
        self.drop_holds_since(first);
        Value::default()
    }

    pub(super) fn jump(&mut self) -> Value {
        self.jumps.push(mem::replace(&mut self.state, State::unreachable()));
        Value::default()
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
