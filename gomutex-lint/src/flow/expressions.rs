//! Expressions other than calls and control flow.

use syn::spanned::Spanned;
use syn::{BinOp, Expr, UnOp};

use super::callees::parameter_bit;
use super::patterns::member_name;
use super::state::State;
use super::value::{Pending, Value};
use super::walk::Flow;
use crate::index::{Namespace, Resolution, segments};
use crate::summary::{AccessPath, Class, Origin, Root};
use crate::types::Ty;

/// A field or a method is looked for through this many guards and implementations of `Deref`.
pub(super) const DEREFERENCES: usize = 6;

impl Flow<'_> {
    /// Evaluates an expression whose value is moved to where the linter can track it, such as a
    /// variable.
    pub(super) fn by_value(&mut self, expr: &Expr) -> Value {
        let value = self.operand(expr);
        self.check_move(&value, expr);
        self.moved_guards.extend(value.guard);
        value
    }

    /// Evaluates an expression whose value is moved to where the linter cannot track it.
    pub(super) fn moved(&mut self, expr: &Expr) -> Value {
        let value = self.by_value(expr);
        self.untrack(&value);
        Value { guard: None, ..value }
    }

    /// Forgets the guards and bare locks in a value that can no longer be tracked.
    pub(super) fn untrack(&mut self, value: &Value) {
        value.parts.iter().for_each(|part| self.untrack(part));
        self.release(value.guard);
        value.place.iter().for_each(|place| self.state.forget(place));
    }

    /// Evaluates an expression without moving its value.
    pub(super) fn operand(&mut self, expr: &Expr) -> Value {
        let value = self.evaluate(expr);
        self.keep_if_extended(expr, &value);
        value
    }

    fn evaluate(&mut self, expr: &Expr) -> Value {
        match expr {
            Expr::Path(path) => return self.path(&path.path),
            Expr::Lit(_) => return Value { is_constant: true, ..Ty::Plain.into() },
            Expr::Paren(inner) => return self.operand(&inner.expr),
            Expr::Reference(borrow) => {
                return self.borrow(&borrow.expr, borrow.mutability.is_some());
            }
            Expr::RawAddr(borrow) => return self.borrow(&borrow.expr, false),
            Expr::Cast(cast) if let syn::Type::Ptr(pointer) = &*cast.ty => {
                let (value, declared) =
                    (self.operand(&cast.expr), self.index.ty(&self.scope, &cast.ty));
                return if matches!(*pointer.elem, syn::Type::Infer(_)) {
                    value
                } else {
                    value.seen_as(declared)
                };
            }
            Expr::Unary(unary) if matches!(unary.op, UnOp::Deref(_)) => {
                let value = self.operand(&unary.expr);
                return match value.ty.target() {
                    Some(target) => {
                        Value { borrows: value.borrows, ..value.seen_as(target.clone()) }
                    }
                    None => self.dereferenced(&value).unwrap_or_default(),
                };
            }
            Expr::Field(access) => {
                let base = self.operand(&access.base);
                return self.field(&base, &member_name(&access.member));
            }
            Expr::Index(access) => return self.index_into(access),
            Expr::Try(attempt) => {
                let value = self.operand(&attempt.expr);
                self.early_exit(attempt.question_token.span());
                return self.unwrapped(value);
            }
            Expr::Await(future) => return self.awaiting(future),
            Expr::Call(call) => return self.function_call(call),
            Expr::MethodCall(call) => {
                return self.method_call(call, std::ptr::eq(expr, self.consumed));
            }
            Expr::Macro(call) => return self.macro_call(&call.mac),
            Expr::Struct(literal) => {
                let parts =
                    literal.fields.iter().map(|field| &field.expr).chain(literal.rest.as_deref());
                return self.composite(
                    self.index.named_ty(&self.scope, &segments(&literal.path), &[]),
                    parts,
                );
            }
            Expr::Tuple(tuple) => {
                let parts = Vec::from_iter(tuple.elems.iter().map(|part| self.by_value(part)));
                let ty = Ty::Tuple(parts.iter().map(|part| part.ty.clone()).collect());
                return Value { parts, ..ty.into() };
            }

            Expr::Block(block) if block.label.is_some() => return self.labelled(&block.block),
            Expr::Block(syn::ExprBlock { block, .. })
            | Expr::Unsafe(syn::ExprUnsafe { block, .. }) => {
                return self.block(block);
            }
            Expr::If(branch) => return self.if_else(branch),
            Expr::Match(choice) => return self.match_arms(choice),
            Expr::Loop(repeat) => return self.repeat(None, None, &repeat.body),
            Expr::While(repeat) => return self.repeat(Some(&repeat.cond), None, &repeat.body),
            Expr::ForLoop(repeat) => return self.for_loop(repeat),
            Expr::Break(exit) => {
                exit.expr.iter().for_each(|value| _ = self.moved(value));
                return self.jump();
            }
            Expr::Continue(_) => return self.jump(),
            Expr::Return(exit) => {
                let value =
                    exit.expr.as_ref().map(|value| self.by_value(value)).unwrap_or_default();
                self.note_result(value);
                self.early_exit(exit.return_token.span);
                self.state = State::unreachable();
            }
            Expr::Async(block) => return self.deferred(|flow| flow.block(&block.block)),
            Expr::Closure(closure) => {
                return self.deferred(|flow| flow.closure_body(closure, Value::default()));
            }

            Expr::Assign(assignment) => self.assign(assignment),
            Expr::Binary(lazy) if matches!(lazy.op, BinOp::And(_) | BinOp::Or(_)) => {
                self.statement(|flow| flow.operand(&lazy.left));
                self.maybe(&lazy.right);
            }
            Expr::Binary(binary) => {
                [&binary.left, &binary.right].into_iter().for_each(|side| _ = self.operand(side))
            }
            Expr::Range(range) => {
                range.start.iter().chain(&range.end).for_each(|end| _ = self.operand(end))
            }
            Expr::Array(array) => {
                let elements = Vec::from_iter(array.elems.iter().map(|part| self.by_value(part)));
                elements.iter().for_each(|element| self.untrack(element));
                return Ty::Collection(elements.into_iter().next().unwrap_or_default().ty.into())
                    .into();
            }
            Expr::Cast(syn::ExprCast { expr, .. })
            | Expr::Repeat(syn::ExprRepeat { expr, .. })
            | Expr::Unary(syn::ExprUnary { expr, .. }) => _ = self.operand(expr),
            _ => {}
        }
        Value::default()
    }

    pub(super) fn path(&mut self, path: &syn::Path) -> Value {
        if let Some(position) = path.get_ident().and_then(|name| self.variable(name)) {
            self.params_read |= parameter_bit(&self.variables[position].1);
            self.mentioned.extend(self.variables[position].1.guard);
            let value = Value { is_constant: false, ..self.variables[position].1.clone() };
            self.forget_attempt(&value);
            return value;
        }
        let path = segments(path);
        let Resolution::Static(id) =
            self.index.resolve(self.scope.module, &path, Namespace::Values)
        else {
            let is_constant = path.last().is_some_and(|name| name.starts_with(char::is_uppercase));
            return Value { is_constant, ..Value::default() };
        };
        let ((name, ty), origin) = (self.index.static_item(id), Origin::Static(id));
        let place = Some(AccessPath::new(Root::Global(origin.clone()), name));
        Value { place, class: Some(Class { origin, name: name.into() }), ..ty.into() }
    }

    fn borrow(&mut self, expr: &Expr, is_mutable: bool) -> Value {
        let value = self.operand(expr);
        self.forget_attempt(&value);
        // Through `&mut`, a wrapper can be made to drop its guard, and a pointer to point
        // elsewhere. A guard itself stays locked.
        if is_mutable && !matches!(value.ty, Ty::Guard(..)) {
            self.release(value.guard);
            if matches!(value.ty, Ty::Counted(_) | Ty::Optional(_) | Ty::Reference(_)) {
                self.replaced(expr, &value);
            }
        }
        value.borrowed()
    }

    /// What a guard, or a type of the packages' own, dereferences to.
    pub(super) fn dereferenced(&self, value: &Value) -> Option<Value> {
        match value.ty.peeled() {
            Ty::Guard(_, data) => Some(Value { class: None, ..value.seen_as(Ty::clone(data)) }),
            declared @ Ty::Declared(..) => {
                let deref = self.index.method(declared, "deref")?;
                let summary = self.package.summary(deref, Some(declared));
                let target = self.index.deref_target(deref, declared);
                // A wrapper of a guard points to the data already.
                let inner = summary.result.0.as_ref().zip(value.place.as_ref());
                let place = inner.filter(|_| value.guard.or(value.borrows).is_none()).and_then(
                    |(inner, outer)| {
                        if inner.root == Root::Parameter(0) {
                            inner.within(outer)
                        } else {
                            Some(inner.clone())
                        }
                    },
                );
                let class = summary.result.1.clone().or(value.class.clone());
                Some(Value {
                    place: place.or_else(|| value.place.as_ref()?.field("deref")),
                    class,
                    ..target.into()
                })
            }
            _ => None,
        }
    }

    pub(super) fn field(&self, base: &Value, name: &str) -> Value {
        let mut bases = std::iter::successors(Some(base.clone()), |base| self.dereferenced(base));
        let found = bases.by_ref().take(DEREFERENCES).find_map(|base| {
            let (ty, class) = match base.ty.peeled() {
                Ty::Declared(owner, arguments) => {
                    // A generic wrapper's field would put all uses of the wrapper in one class. So
                    // its lock has the class of the wrapper itself.
                    let is_wrapper = |ty: &Ty| matches!(ty.peeled(), Ty::Lock(_, data) if matches!(**data, Ty::Parameter));
                    let ty = self.index.field(*owner, arguments, name)?;
                    let wraps = matches!(ty.peeled(), Ty::Lock(..)) && self.index.field(*owner, &[].into(), name).is_some_and(|ty| is_wrapper(&ty));
                    let name = || format!("{}.{name}", self.index.declared(*owner).name).into();
                    (ty, if wraps { base.class.clone() } else { Some(Class { origin: Origin::Field(*owner), name: name() }) })
                }
                Ty::Tuple(parts) => (parts.get(name.parse::<usize>().ok()?)?.clone(), base.class.clone()),
                _ => return None,
            };
            // Moving a field out of a wrapper may move its guard.
            let guard = base.guard.filter(|_| self.index.owns(&ty, |ty| matches!(ty, Ty::Guard(..))));
            Some(Value { place: base.place.as_ref().and_then(|place| place.field(name)), class, guard, ..ty.into() })
        });
        found.unwrap_or_default()
    }

    /// Evaluates a struct or a variant that is being built. If a guard goes into it, it is tracked
    /// as that guard.
    pub(super) fn composite<'e>(&mut self, ty: Ty, parts: impl Iterator<Item = &'e Expr>) -> Value {
        let parts = Vec::from_iter(parts.map(|part| self.by_value(part)));
        let guard =
            parts.iter().find_map(|part| part.guard).filter(|_| matches!(ty, Ty::Declared(..)));
        parts
            .iter()
            .filter(|part| guard.is_none() || part.guard != guard)
            .for_each(|part| self.untrack(part));
        Value { guard, ..ty.into() }
    }

    fn awaiting(&mut self, future: &syn::ExprAwait) -> Value {
        if let Expr::Async(block) = &*future.base {
            return self.immediate(|flow| flow.block(&block.block));
        }
        let pending = self.moved(&future.base).pending;
        self.check_await(future.await_token.span);
        match pending.as_deref() {
            Some(Pending::Lock(lock, action, at)) => self.act(lock, *action, *at),
            Some(Pending::Call(callee, arguments)) => self.enter(callee, arguments),
            None => Value::default(),
        }
    }

    fn assign(&mut self, assignment: &syn::ExprAssign) {
        let new = self.moved_after(&assignment.right, |flow| {
            let old = flow.operand(&assignment.left);
            flow.check_overwrite(&old, &assignment.left);
            flow.release(old.guard);
            flow.replaced(&assignment.left, &old);
        });
        if let Expr::Path(path) = &*assignment.left
            && let Some(position) = path.path.get_ident().and_then(|name| self.variable(name))
            && self.variables[position].1.ty.is_unknown()
        {
            self.variables[position].1.ty = new.ty;
        }
    }

    /// Evaluates `expr`, and moves its value only after `meanwhile`.
    fn moved_after(&mut self, expr: &Expr, meanwhile: impl FnOnce(&mut Self)) -> Value {
        let value = self.by_value(expr);
        meanwhile(self);
        self.untrack(&value);
        value
    }

    /// Notes that `expr`, whose value was `old`, now refers to another object.
    pub(super) fn replaced(&mut self, expr: &Expr, old: &Value) {
        let variable = if let Expr::Path(path) = expr { path.path.get_ident() } else { None };
        let variable = variable.and_then(|name| self.variable(name));
        let place =
            old.place.as_ref().filter(|_| variable.is_none() && !matches!(old.ty, Ty::Plain));
        place.into_iter().for_each(|place| self.state.reset(place));
        let is_alias = |value: &Value| {
            !matches!(value.ty, Ty::Guard(..) | Ty::Reference(_))
                && place
                    .zip(value.place.as_ref())
                    .is_some_and(|(place, other)| place.contains(other))
        };
        let aliases = (0..self.variables.len())
            .filter(|position| place.is_some() && is_alias(&self.variables[*position].1));
        for position in Vec::from_iter(aliases.chain(variable)) {
            let place = self.new_place(&self.variables[position].0.clone());
            let value = &mut self.variables[position].1;
            *value = Value { place: Some(place), guard: value.guard, ..value.ty.clone().into() };
        }
    }
}
