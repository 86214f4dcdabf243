//! Resolves calls of functions and methods, and follows what happens to their arguments.

use syn::spanned::Spanned;
use syn::{Expr, ExprCall, ExprMethodCall};

use super::expressions::DEREFERENCES;
use super::state::Status;
use super::value::Value;
use super::walk::Flow;
use super::{closures, copies, threads};
use crate::index::{Namespace, Receiver, Resolution, segments};
use crate::types::{Action, Family, Kind, Lock, Ty};

impl Flow<'_> {
    pub(super) fn function_call(&mut self, call: &ExprCall) -> Value {
        let function = match &*call.func {
            Expr::Path(function)
                if function.path.get_ident().is_none_or(|name| self.variable(name).is_none()) =>
            {
                function
            }
            other => {
                let function = self.operand(other);
                self.arguments("", &call.args);
                self.note_run(&function, std::iter::empty());
                self.state.facts.retain(|fact| fact.hold().is_some());
                return Value::default();
            }
        };
        let path = segments(&function.path);
        let (Some((name, owner)), Some(last)) = (path.split_last(), function.path.segments.last())
        else {
            return Value::default();
        };
        let owner_ty = match &function.qself {
            Some(qualified) => self.index.ty(&self.scope, &qualified.ty),
            None => self.index.named_ty(&self.scope, owner, &[]),
        };
        if let Some(first) = call.args.first().filter(|_| call.args.len() == 1)
            && let Some(value) = self.unary_call(&owner_ty, owner, &last.ident, first)
        {
            return value;
        }

        let meaning = self.index.resolve(self.scope.module, &path, Namespace::Values);
        let own = if let Resolution::Function(id) = meaning { Some(id) } else { None };
        if let Some(id) = own.or_else(|| self.index.method(&owner_ty, name)) {
            let this = Some(&owner_ty).filter(|_| own.is_none());
            return self.call_function(id, this, None, &call.args, last.ident.span());
        }
        match (meaning, &owner_ty, call.args.first()) {
            (Resolution::Foreign(path), _, Some(source)) if copies::is_bitwise_copy(&path) => {
                let source = self.operand(source);
                call.args.iter().skip(1).for_each(|argument| _ = self.moved(argument));
                return self.bitwise_copy(&source, call.func.span());
            }
            (Resolution::Type(id), ..) => {
                return self.composite(Ty::Declared(id, [].into()), call.args.iter());
            }
            _ if path == ["Self"] => {
                return self.composite(self.scope.this.clone(), call.args.iter());
            }
            _ => {}
        }

        let is_join = name == "join" && owner.last().is_some_and(|owner| owner == "rayon");
        let arguments = self.arguments(if is_join { "spawn" } else { name }, &call.args);
        if matches!(&**name, "forget" | "leak") || matches!(owner_ty, Ty::Undropped(_)) {
            arguments.iter().for_each(|argument| self.forgotten(argument));
        }
        let data = arguments.last().map(|data| data.ty.clone()).unwrap_or_default();
        match owner_ty {
            Ty::Lock(lock, _)
                if lock.family == Family::Dashmap
                    || closures::is_among("new named default from for_handover", name) =>
            {
                let kind = if name == "for_handover" { Kind::Handover } else { lock.kind };
                let data = if lock.kind == Kind::Sharded { Ty::Unknown } else { data };
                self.new_lock(Lock { kind, ..lock }, data, last.ident.span())
            }
            Ty::Declared(..) if name == "default" => owner_ty.into(),
            Ty::Undropped(_) if name == "new" => Ty::Undropped(data.into()).into(),
            Ty::Guard(lock, _) if name == "map" || name.ends_with("grade") => {
                Ty::Guard(lock, Ty::Unknown.into()).into()
            }
            _ => Value { is_constant: name.starts_with(char::is_uppercase), ..Value::default() },
        }
    }

    /// Calls such as `Mutex::lock(&lock)`, `Arc::clone(&lock)` and `Some(guard)`.
    fn unary_call(
        &mut self,
        owner_ty: &Ty,
        owner: &[String],
        function: &syn::Ident,
        argument: &Expr,
    ) -> Option<Value> {
        let name = function.to_string();
        Some(match (owner_ty, &*name) {
            (Ty::Lock(lock, _), _)
                if lock.family != Family::Dashmap
                    && let Some(action) = Action::of(&name) =>
            {
                let lock = self.operand(argument);
                self.lock_method(&lock, action, function)
            }
            (Ty::Counted(_), "clone" | "downgrade") => {
                let pointer = self.operand(argument);
                let same = pointer.seen_as(pointer.ty.without_references().clone());
                if name == "clone" { same } else { same.seen_as(same.ty.clone().optional()) }
            }
            (Ty::Counted(_) | Ty::Boxed(_), "new" | "leak") => {
                let content = self.moved(argument);
                match &*name {
                    "leak" => content.ty.peeled().clone().borrowed().into(),
                    _ => self.index.named_ty(&self.scope, owner, &[content.ty]).into(),
                }
            }
            (_, "Some" | "Ok") => {
                let content = self.by_value(argument);
                content.parts.iter().for_each(|part| self.untrack(part));
                Value { guard: content.guard, ..content.seen_as(content.ty.clone().optional()) }
            }
            _ => return None,
        })
    }

    /// Follows a method call. `is_consumed` says that, if the result is an iterator, it is run at
    /// once.
    pub(super) fn method_call(&mut self, call: &ExprMethodCall, is_consumed: bool) -> Value {
        let name = call.method.to_string();
        let is_lazy = closures::is_among(
            "map filter filter_map flat_map enumerate take skip chain zip rev peekable boxed",
            &name,
        );
        self.consumed = if is_consumed || !is_lazy { &*call.receiver } else { std::ptr::null() };
        let receiver = self.operand(&call.receiver);
        if is_pointer(&call.receiver) && copies::is_bitwise_copy(&["ptr".into(), name.clone()]) {
            return self.bitwise_copy(&receiver, call.method.span());
        }
        if let Some(copy) = self.copy_of(&receiver, &name) {
            return copy;
        }
        let mut current = Some(receiver.clone());
        for step in 0..DEREFERENCES {
            let Some(value) = current else { break };
            if let Some(result) = self.known_method(&value, call, step == 0, is_consumed) {
                return result;
            }
            current = self.dereferenced(&value);
        }
        self.foreign_arguments(&receiver, call, is_consumed);
        // An unknown method of a guard is usually one of its data, and leaves the lock held. A name
        // such as `into_…` suggests that it consumes the guard instead.
        let is_data = matches!(receiver.ty, Ty::Guard(..) | Ty::Declared(..))
            && !name.starts_with("into")
            && name != "pipe";
        self.release(receiver.guard.filter(|_| !is_data));
        Value::default()
    }

    /// Follows a method of `receiver`'s own type, or returns `None` if it knows none. `is_written`
    /// says that `receiver` is the expression in the source, and not something that it dereferences
    /// to.
    fn known_method(
        &mut self,
        receiver: &Value,
        call: &ExprMethodCall,
        is_written: bool,
        is_consumed: bool,
    ) -> Option<Value> {
        let name = call.method.to_string();
        if let Some(result) = self.map_method(receiver, call, is_consumed) {
            return Some(result);
        }
        match receiver.ty.peeled() {
            Ty::Lock(lock, _)
                if lock.family != Family::Dashmap
                    && let Some(action) = Action::of(&name) =>
            {
                call.args.iter().for_each(|argument| _ = self.moved(argument));
                return Some(self.lock_method(receiver, action, &call.method));
            }
            whole @ Ty::Lock(lock, _)
                if lock.kind == Kind::Sharded && (name == "iter" || name == "shard") =>
            {
                self.arguments(&name, &call.args);
                let shard = whole.clone().borrowed();
                return Some(receiver.seen_as(if name == "iter" {
                    Ty::Collection(shard.into())
                } else {
                    shard
                }));
            }
            Ty::Optional(_) | Ty::Collection(_) | Ty::Map(_) => {
                self.forget_attempt(receiver);
                let mapped = self.foreign_arguments(receiver, call, is_consumed);
                let result = self.container_method(receiver, &name).or_else(|| {
                    self.release(receiver.guard);
                    let is_optional = matches!(receiver.ty.peeled(), Ty::Optional(_));
                    let mapped = mapped.filter(|_| name == "map")?;
                    let wrap = if is_optional { Ty::Optional } else { Ty::Collection };
                    Some(mapped.element(wrap(mapped.ty.clone().into())))
                });
                return Some(result.unwrap_or_default());
            }
            _ => {}
        }
        let id = self.index.method(&receiver.ty, &name)?;
        match self.index.function(id).receiver {
            Receiver::None => return None,
            Receiver::Value if is_written => self.check_move(receiver, &call.receiver),
            Receiver::Value | Receiver::Exclusive | Receiver::Shared => {}
        }
        // A wrapper's method that takes `self` or `&mut self` may drop the guard inside the
        // wrapper.
        self.release(
            receiver.guard.filter(|_| self.index.function(id).receiver != Receiver::Shared),
        );
        Some(self.call_function(
            id,
            Some(&receiver.ty),
            Some(receiver.clone()),
            &call.args,
            call.method.span(),
        ))
    }

    /// The result of `clone` and similar methods, where it is known without following the call.
    fn copy_of(&self, receiver: &Value, method: &str) -> Option<Value> {
        let ty = receiver.ty.without_references();
        let has_map = || {
            self.index
                .owns(ty, |ty| matches!(ty, Ty::Lock(lock, _) if lock.family == Family::Dashmap))
        };
        Some(match (method, ty) {
            ("clone" | "to_owned", Ty::Counted(_)) => receiver.seen_as(ty.clone()),
            ("clone", Ty::Optional(_) | Ty::Tuple(_)) if !has_map() => receiver.seen_as(ty.clone()),
            // Locks cannot be cloned, so any in a derived clone are behind pointers and shared with
            // the original. A dashmap is the exception: its clone is a new map.
            ("clone", Ty::Declared(id, _)) if self.index.declared(*id).derives_clone => {
                if has_map() { ty.clone().into() } else { receiver.seen_as(ty.clone()) }
            }
            ("clone", Ty::Lock(..)) if !has_map() => receiver.seen_as(receiver.ty.clone()),
            ("clone", Ty::Collection(_) | Ty::Map(_)) => receiver.element(ty.clone()),
            ("as_ref" | "deref" | "borrow", Ty::Counted(target) | Ty::Boxed(target)) => {
                receiver.seen_as(Ty::clone(target).borrowed())
            }
            _ => return None,
        })
    }

    /// Evaluates the arguments of another crate's method. If the method runs a closure at once,
    /// returns that closure's result.
    pub(super) fn foreign_arguments(
        &mut self,
        receiver: &Value,
        call: &ExprMethodCall,
        is_consumed: bool,
    ) -> Option<Value> {
        let (name, mut result) = (call.method.to_string(), None);
        let is_for_failure = closures::is_among(
            "unwrap_or_else or_else map_err ok_or_else inspect_err with_context",
            &name,
        );
        let is_optional = matches!(receiver.ty.peeled(), Ty::Optional(_));
        for (position, argument) in call.args.iter().enumerate() {
            let gets_content = !is_for_failure && position + 1 == call.args.len();
            match argument {
                // This closure runs only if the lock is poisoned.
                Expr::Closure(_) if receiver.is_lock_result() && !gets_content => {
                    _ = self.moved(argument)
                }
                Expr::Closure(closure) if closures::runs_at_once(call, closure, is_consumed) => {
                    result = Some(self.immediate(|flow| {
                        let content = match (gets_content, is_optional) {
                            (false, _) => Value::default(),
                            (true, true) => flow.unwrapped(receiver.clone()),
                            (true, false) if matches!(receiver.ty.peeled(), Ty::Collection(_)) => {
                                flow.iterate(&mut receiver.clone(), &call.receiver)
                            }
                            (true, false) => Value::default(),
                        };
                        flow.closure_body(closure, content)
                    }));
                }
                _ => _ = self.argument(&name, argument),
            }
        }
        self.after_call(&name);
        result
    }

    fn arguments<'e>(
        &mut self,
        callee: &str,
        arguments: impl IntoIterator<Item = &'e Expr>,
    ) -> Vec<Value> {
        let values =
            arguments.into_iter().map(|argument| self.argument(callee, argument)).collect();
        self.after_call(callee);
        values
    }

    pub(super) fn argument(&mut self, callee: &str, argument: &Expr) -> Value {
        let mut value = self.moved(argument);
        value.is_constant |= matches!(argument, Expr::Call(call) if matches!(&*call.func, Expr::Path(path) if path.path.is_ident("Some")));
        value
            .closure
            .filter(|_| threads::is_spawn(callee))
            .into_iter()
            .for_each(|one| self.threads.spawned(one));
        value
    }

    /// Forgets what a call may have done to bare locks.
    pub(super) fn after_call(&mut self, callee: &str) {
        // `drop(x)` calls std's function, and not some `Drop::drop` of this package that unlocks.
        let may_unlock = callee != "drop" && self.package.trees.survey.unlockers.contains(callee);
        self.state.facts.retain(|fact| match fact.status {
            Status::Guarded(_) | Status::Attempted(_) | Status::New => true,
            Status::Held => !may_unlock,
            Status::Unlocked => false,
        });
    }
}

/// Whether `expr` is written as a raw pointer, on which `read` copies rather than locks.
fn is_pointer(expr: &Expr) -> bool {
    match expr {
        Expr::Paren(inner) => is_pointer(&inner.expr),
        _ => matches!(expr, Expr::Cast(_) | Expr::RawAddr(_)),
    }
}
