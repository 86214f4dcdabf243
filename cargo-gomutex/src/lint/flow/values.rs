//! Expressions other than calls and control flow.

use proc_macro2::{TokenStream, TokenTree};
use syn::punctuated::Punctuated;
use syn::spanned::Spanned;
use syn::{BinOp, Expr, Member, Token, UnOp};

use super::state::{Place, State};
use super::{Flow, Hold, Value};
use crate::lint::index::{Meaning, segments};
use crate::lint::types::Ty;

const DIVERGING_MACROS: [&str; 4] = ["panic", "unreachable", "todo", "unimplemented"];
/// Macros that are known to evaluate their arguments on the spot.
const EAGER_MACROS: [&str; 12] = [
    "assert",
    "assert_eq",
    "assert_ne",
    "debug_assert",
    "dbg",
    "print",
    "println",
    "eprintln",
    "format",
    "write",
    "writeln",
    "vec",
];

impl Flow<'_, '_> {
    /// Evaluates an expression whose value goes into a variable.
    pub(super) fn taken(&mut self, expr: &Expr) -> Value {
        let value = self.operand(expr);
        self.check_move(&value, expr);
        if matches!(expr, Expr::Path(_)) && value.guard.is_some() {
            // Two variables would now claim the guard.
            self.release(value.guard);
        }
        value
    }

    /// Evaluates an expression whose value goes where it cannot be followed.
    pub(super) fn moved(&mut self, expr: &Expr) -> Value {
        let value = self.operand(expr);
        self.check_move(&value, expr);
        self.release(value.guard);
        value.place.iter().for_each(|place| self.state.forget(place));
        value
    }

    pub(super) fn release(&mut self, guard: Option<Hold>) {
        self.state.release(guard);
        self.moved_guards.extend(guard);
    }

    /// Evaluates an expression that is only looked at.
    pub(super) fn operand(&mut self, expr: &Expr) -> Value {
        match expr {
            Expr::Path(path) => return self.path(&path.path),
            Expr::Paren(inner) => return self.operand(&inner.expr),
            Expr::Reference(syn::ExprReference { expr, .. })
            | Expr::RawAddr(syn::ExprRawAddr { expr, .. }) => {
                return self.operand(expr).borrowed();
            }
            Expr::Cast(cast) if matches!(*cast.ty, syn::Type::Ptr(_)) => {
                let (value, declared) =
                    (self.operand(&cast.expr), self.index.ty(&self.scope, &cast.ty));
                let is_inferred = matches!(&*cast.ty, syn::Type::Ptr(pointer) if matches!(*pointer.elem, syn::Type::Infer(_)));
                return if is_inferred { value } else { Value { ty: declared, ..value } };
            }
            Expr::Unary(unary) if matches!(unary.op, UnOp::Deref(_)) => {
                let value = self.operand(&unary.expr);
                return value.ty.target().map_or_else(Value::default, |ty| Value {
                    ty: ty.clone(),
                    place: value.place.clone(),
                    ..Value::default()
                });
            }
            Expr::Field(access) => {
                let base = self.operand(&access.base);
                return self.field(&base, &access.member);
            }
            Expr::Index(access) => return self.element(access),
            Expr::Try(attempt) => {
                let value = self.operand(&attempt.expr).opened();
                self.early_exit(attempt.question_token.span());
                return value;
            }
            Expr::Call(call) => return self.function_call(call),
            Expr::MethodCall(call) => return self.method_call(call),
            Expr::Macro(call) => return self.macro_call(&call.mac),
            Expr::Struct(literal) => {
                literal
                    .fields
                    .iter()
                    .map(|field| &field.expr)
                    .chain(literal.rest.as_deref())
                    .for_each(|part| _ = self.moved(part));
                return self
                    .index
                    .named_ty(&self.scope, &segments(&literal.path), Ty::default)
                    .into();
            }
            Expr::Tuple(tuple) => return self.tuple(tuple),

            Expr::Block(block) if block.label.is_some() => return self.labelled(&block.block),
            Expr::Block(syn::ExprBlock { block, .. })
            | Expr::Unsafe(syn::ExprUnsafe { block, .. }) => return self.block(block),
            Expr::If(branch) => return self.if_else(branch),
            Expr::Match(choice) => return self.match_arms(choice),
            Expr::Loop(repeat) => return self.repeat(None, None, &repeat.body),
            Expr::While(repeat) => return self.repeat(Some(&repeat.cond), None, &repeat.body),
            Expr::ForLoop(repeat) => {
                self.moved(&repeat.expr);
                return self.repeat(None, Some(&repeat.pat), &repeat.body);
            }
            Expr::Break(exit) => {
                exit.expr.iter().for_each(|value| _ = self.moved(value));
                return self.jump();
            }
            Expr::Continue(_) => return self.jump(),
            Expr::Return(exit) => {
                exit.expr.iter().for_each(|value| _ = self.moved(value));
                self.early_exit(exit.return_token.span);
                self.state = State::unreachable();
            }
            Expr::Async(block) => return self.deferred(|flow| _ = flow.block(&block.block)),
            Expr::Closure(closure) => {
                return self.deferred(|flow| {
                    closure.inputs.iter().for_each(|input| flow.bind(input, Value::default()));
                    flow.moved(&closure.body);
                });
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
            Expr::Array(array) => array.elems.iter().for_each(|part| _ = self.moved(part)),
            Expr::Await(syn::ExprAwait { base: expr, .. })
            | Expr::Cast(syn::ExprCast { expr, .. })
            | Expr::Repeat(syn::ExprRepeat { expr, .. })
            | Expr::Unary(syn::ExprUnary { expr, .. }) => _ = self.operand(expr),
            _ => {}
        }
        Value::default()
    }

    fn variable(&self, name: &syn::Ident) -> Option<usize> {
        self.variables.iter().rposition(|(known, _)| name == known)
    }

    fn path(&self, path: &syn::Path) -> Value {
        if let Some(position) = path.get_ident().and_then(|name| self.variable(name)) {
            return self.variables[position].1.clone();
        }
        match self.index.resolve(self.scope.module, &segments(path)) {
            Meaning::Static(module, item) => Value {
                place: Some(Place::of_static(item)),
                ..self.index.static_ty(module, item).into()
            },
            _ => Value::default(),
        }
    }

    pub(super) fn field(&self, base: &Value, member: &Member) -> Value {
        let ty = match (base.ty.peeled(), member) {
            (Ty::Struct(owner), _) => self.index.field(*owner, member),
            (Ty::Tuple(parts), Member::Unnamed(position)) => {
                parts.get(position.index as usize).cloned().unwrap_or_default()
            }
            _ => return Value::default(),
        };
        let place = base.place.as_ref().map(|place| match member {
            Member::Named(name) => place.field(name),
            Member::Unnamed(position) => place.field(position.index),
        });
        Value { place, ..ty.into() }
    }

    fn tuple(&mut self, tuple: &syn::ExprTuple) -> Value {
        let mut parts: Vec<_> = tuple.elems.iter().map(|part| self.taken(part)).collect();
        for part in &mut parts {
            self.release(part.guard.take());
            part.place.iter().for_each(|place| self.state.forget(place));
        }
        Value {
            ty: Ty::Tuple(parts.iter().map(|part| part.ty.clone()).collect()),
            parts,
            ..Value::default()
        }
    }

    /// Only an element with a literal index is the same one each time.
    fn element(&mut self, access: &syn::ExprIndex) -> Value {
        let base = self.operand(&access.expr);
        self.operand(&access.index);
        let Ty::Container(content) = base.ty.peeled() else { return Value::default() };
        let place = match &*access.index {
            Expr::Lit(syn::ExprLit { lit: syn::Lit::Int(position), .. }) => {
                base.place.as_ref().map(|place| place.field(position))
            }
            _ => None,
        };
        Value { place, ..(**content).clone().into() }
    }

    fn assign(&mut self, assignment: &syn::ExprAssign) {
        let new = self.operand(&assignment.right);
        self.check_move(&new, &assignment.right);
        let old = self.operand(&assignment.left);
        [new.guard, old.guard].into_iter().for_each(|guard| self.release(guard));
        new.place.iter().for_each(|place| self.state.forget(place));
        let variable =
            if let Expr::Path(path) = &*assignment.left { path.path.get_ident() } else { None };
        match variable.and_then(|name| Some((name, self.variable(name)?))) {
            // The name now means another object, and its old target is as it was.
            Some((name, position)) => {
                self.variables[position].1.place =
                    Some(Place::variable(&name.to_string(), name.span()))
            }
            None => old.place.iter().for_each(|place| self.state.rename(None, place)),
        }
    }

    pub(super) fn macro_call(&mut self, call: &syn::Macro) -> Value {
        let name = call.path.segments.last().map(|last| last.ident.to_string()).unwrap_or_default();
        let arguments = EAGER_MACROS
            .contains(&&*name)
            .then(|| call.parse_body_with(Punctuated::<Expr, Token![,]>::parse_terminated));
        match arguments {
            Some(Ok(arguments)) => arguments.iter().for_each(|argument| {
                self.statement(|flow| {
                    _ = if matches!(&*name, "vec" | "dbg") {
                        flow.moved(argument)
                    } else {
                        flow.operand(argument)
                    }
                });
            }),
            _ => self.lose_track_of(call.tokens.clone()),
        }
        if DIVERGING_MACROS.contains(&&*name) {
            self.state = State::unreachable();
        }
        Value::default()
    }

    /// A macro may do anything to the guards and bare locks that it names.
    fn lose_track_of(&mut self, tokens: TokenStream) {
        for token in tokens {
            match token {
                TokenTree::Group(group) => self.lose_track_of(group.stream()),
                TokenTree::Ident(name) => {
                    let value = self.path(&name.into());
                    self.release(value.guard);
                    value.place.iter().for_each(|place| self.state.forget(place));
                }
                _ => {}
            }
        }
    }
}
