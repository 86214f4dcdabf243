//! Calls of functions and methods.

use proc_macro2::Span;
use syn::spanned::Spanned;
use syn::{Expr, ExprCall, ExprMethodCall, ReceiverKind};

use super::state::{Place, Status};
use super::{Flow, Value, copies, threads};
use crate::lint::index::{Meaning, segments};
use crate::lint::types::{Action, Kind, Ty};

impl Flow<'_, '_> {
    pub(super) fn function_call(&mut self, call: &ExprCall) -> Value {
        let Expr::Path(function) = &*call.func else {
            self.operand(&call.func);
            self.arguments("", &call.args);
            return Value::default();
        };
        let path = segments(&function.path);
        let Some((name, owner)) = path.split_last() else { return Value::default() };
        let owner_ty = self.index.named_ty(&self.scope, owner, Ty::default);

        // `Mutex::lock(&lock)` and `Arc::clone(&lock)` are method calls by another spelling.
        if let Some(first) = call.args.first().filter(|_| call.args.len() == 1) {
            match (&owner_ty, Action::of(name), &**name) {
                (Ty::Lock(_), Some(action), _) => {
                    let lock = self.operand(first);
                    return self.lock_method(&lock, action, function.path.segments.last().span());
                }
                (Ty::Shared(_), _, "clone") => {
                    let pointer = self.operand(first);
                    return Value {
                        ty: pointer.ty.target().cloned().unwrap_or_default(),
                        ..pointer
                    };
                }
                (Ty::Shared(_) | Ty::Boxed(_), _, "new" | "leak") => {
                    let content = self.taken(first);
                    self.release(content.guard);
                    let ty = self.index.named_ty(&self.scope, owner, || content.ty.clone());
                    let ty = if name == "leak" { content.ty.peeled().clone().shared() } else { ty };
                    return ty.into();
                }
                _ => {}
            }
        }

        let meaning = self.index.resolve(self.scope.module, &path);
        if let (Meaning::Foreign(name), Some(source)) = (&meaning, call.args.first())
            && copies::is_bitwise_copy(name)
        {
            let source = self.operand(source);
            call.args.iter().skip(1).for_each(|argument| _ = self.moved(argument));
            return self.bitwise_copy(&source, call.func.span());
        }
        let is_forgotten =
            matches!(&**name, "forget" | "leak") || matches!(owner_ty, Ty::Undropped(_));
        let is_join = name == "join" && owner.last().is_some_and(|owner| owner == "rayon");
        let arguments = self.arguments(if is_join { "spawn" } else { name }, &call.args);
        if is_forgotten {
            arguments.iter().for_each(|argument| self.forgotten(argument));
        }

        match (meaning, owner_ty) {
            (Meaning::Function(module, signature), _) => {
                self.index.return_ty(&module.into(), signature).into()
            }
            (_, Ty::Lock(kind))
                if ["new", "named", "default", "from", "for_handover"].contains(&&**name) =>
            {
                self.new_lock(
                    if name == "for_handover" { Kind::Handover } else { kind },
                    call.span(),
                )
            }
            (_, Ty::Struct(owner)) => match self.index.method(owner, name) {
                Some((_, ty)) => ty.into(),
                None if name == "default" => Ty::Struct(owner).into(),
                None => Value::default(),
            },
            (_, Ty::Undropped(_)) if name == "new" => {
                Ty::Undropped(arguments.into_iter().next().unwrap_or_default().ty.into()).into()
            }
            (_, Ty::Guard) if name == "map" || name.ends_with("grade") => Ty::Guard.into(),
            (Meaning::Struct(tuple_struct), _) => Ty::Struct(tuple_struct).into(),
            _ => Value::default(),
        }
    }

    fn new_lock(&mut self, kind: Kind, span: Span) -> Value {
        let place = Place::unnamed(span);
        if kind.is_bare() {
            self.state.learn(place.clone(), Status::New, span);
        }
        Value { place: Some(place), ..Ty::Lock(kind).into() }
    }

    pub(super) fn method_call(&mut self, call: &ExprMethodCall) -> Value {
        let name = call.method.to_string();
        let receiver = self.operand(&call.receiver);
        match (&receiver.ty, receiver.ty.peeled(), &*name) {
            (Ty::Shared(_), Ty::Guard | Ty::Lock(_), _)
                if is_pointer(&call.receiver) && copies::is_bitwise_copy(&name) =>
            {
                return self.bitwise_copy(&receiver, call.method.span());
            }
            (_, Ty::Lock(_), _) if let Some(action) = Action::of(&name) => {
                call.args.iter().for_each(|argument| _ = self.moved(argument));
                return self.lock_method(&receiver, action, call.method.span());
            }
            (_, Ty::Guard, "clone") => self.cloned_guard(call),
            // Cloning a pointer to a lock, or to something around one, gives the same lock.
            (Ty::Shared(_), Ty::Lock(_) | Ty::Tuple(_), "clone" | "as_ref") => return receiver,
            (Ty::Shared(_), Ty::Struct(owner), "clone" | "as_ref")
                if !self.index.is_cloneable(*owner) =>
            {
                return receiver;
            }
            (Ty::Container(_), _, "unwrap" | "expect" | "unwrap_or_else") => {
                self.arguments(&name, &call.args);
                return receiver.opened();
            }
            // Other methods of an `Option` or a `Result` may consume the guard inside.
            (Ty::Container(_), ..) => self.release(receiver.guard),
            // So may a trait's method on the guard itself.
            (Ty::Guard, _, _) if name.starts_with("into") || name == "pipe" => {
                self.release(receiver.guard)
            }
            _ => {}
        }

        self.arguments(&name, &call.args);
        let Ty::Struct(owner) = receiver.ty.peeled() else { return Value::default() };
        let Some((signature, result)) = self.index.method(*owner, &name) else {
            return Value::default();
        };
        if signature.receiver().is_some_and(|receiver| matches!(receiver.kind, ReceiverKind::Value))
        {
            self.check_move(&receiver, &call.receiver);
        }
        result.into()
    }

    /// Evaluates the arguments of a call to code that is not followed, and forgets what it may change.
    fn arguments<'e>(
        &mut self,
        callee: &str,
        arguments: impl IntoIterator<Item = &'e Expr>,
    ) -> Vec<Value> {
        let values: Vec<_> = arguments.into_iter().map(|argument| self.moved(argument)).collect();
        if threads::is_spawn(callee) {
            values
                .iter()
                .filter_map(|value| value.closure)
                .for_each(|closure| self.threads.spawned(closure));
        }
        // A `Drop` that unlocks runs where no call is written, and is not what `drop(guard)` means.
        let is_closure = self.variables.iter().any(|(name, _)| name == callee);
        let may_unlock =
            is_closure || (callee != "drop" && self.index.survey.unlockers.contains(callee));
        self.state.facts.retain(|fact| match fact.status {
            Status::Guarded(..) => true,
            Status::Held(_) => !may_unlock,
            Status::New => !is_closure,
            Status::Unlocked(_) => false,
        });
        values
    }
}

/// Whether `expr` is written as a raw pointer, on which `read` copies rather than locks.
fn is_pointer(expr: &Expr) -> bool {
    match expr {
        Expr::Paren(inner) => is_pointer(&inner.expr),
        _ => matches!(expr, Expr::Cast(_) | Expr::RawAddr(_)),
    }
}
