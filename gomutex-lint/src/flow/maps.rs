//! The rules for dashmap. Its methods lock a shard, and its references and entries are guards.

use syn::{Expr, ExprMethodCall};

use super::closures::is_among;
use super::state::{Fact, Hold, Status};
use super::value::Value;
use super::walk::Flow;
use crate::ids::FileSpan;
use crate::summary::{Chain, Target};
use crate::types::{Family, Mode, Ty};

const READING: &str = "get contains contains_key len is_empty capacity view iter";
const WRITING: &str = "get_mut entry insert remove remove_if remove_if_mut retain clear alter alter_all \
    shrink_to_fit iter_mut";
/// Methods of an entry that return the entry, or a reference that takes over its guard.
const KEEPING: &str = "or_insert or_insert_with or_default and_modify into_ref";
/// Methods of an iterator that return an adaptor around it, and so keep its guard.
const WRAPPING: &str = "map filter filter_map flat_map enumerate take skip take_while peekable";

impl Flow<'_> {
    fn lock_shard(&mut self, map: &Value, method: &str, at: FileSpan) -> Option<Fact> {
        let Ty::Lock(lock, _) = *map.ty.peeled() else { return None };
        let mode = if is_among(READING, method) { Mode::Read } else { Mode::Exclusive };
        let target = Target { place: map.place.clone(), class: map.class.clone(), lock, mode };
        self.note_use(&target);
        self.wait_for(&target, &Chain([at].into()), 0);
        Some(Fact { target, status: Status::Guarded(Hold(self.number())), since: at })
    }

    pub(super) fn map_iterator(&mut self, map: &Value, method: &str, at: FileSpan) -> Value {
        let Ty::Lock(lock, data) = map.ty.peeled() else { return Value::default() };
        let guard = self.lock_shard(map, method, at).and_then(|fact| self.hold(fact));
        Value { guard, ..Ty::Collection(Ty::Guard(*lock, data.clone()).into()).into() }
    }

    pub(super) fn is_map_iterator(&self, value: &Value) -> bool {
        let is_maps = self
            .state
            .of(value.guard)
            .is_some_and(|fact| fact.target.lock.family == Family::Dashmap);
        is_maps && matches!(value.ty, Ty::Collection(_))
    }

    /// Follows a method of a map, or of one of its entries or iterators. Returns `None` for any
    /// other.
    pub(super) fn map_method(
        &mut self,
        receiver: &Value,
        call: &ExprMethodCall,
        is_consumed: bool,
    ) -> Option<Value> {
        let (name, at) = (call.method.to_string(), self.file_span(call.method.span()));
        match receiver.ty.peeled() {
            Ty::Lock(lock, data) if lock.family == Family::Dashmap => {
                (is_among(READING, &name) || is_among(WRITING, &name)).then_some(())?;
                let (closures, others): (Vec<_>, Vec<_>) =
                    call.args.iter().partition(|one| matches!(one, Expr::Closure(_)));
                others.into_iter().for_each(|argument| _ = self.moved(argument));
                if name.starts_with("iter") {
                    return Some(self.map_iterator(receiver, &name, at));
                }
                let (fact, guard) =
                    (self.lock_shard(receiver, &name, at)?, Ty::Guard(*lock, data.clone()));
                Some(match &*name {
                    // If the key is missing, the shard is not held.
                    "get" | "get_mut" => self.attempted(fact, guard.optional().into()),
                    "entry" => Value { guard: self.hold(fact), ..guard.into() },
                    _ => self.statement(|flow| {
                        flow.hold(fact);
                        for closure in closures {
                            if let Expr::Closure(closure) = closure {
                                flow.run_closure(closure, Value::default());
                            }
                        }
                        Value::default()
                    }),
                })
            }
            Ty::Guard(lock, _) if lock.family == Family::Dashmap && is_among(KEEPING, &name) => {
                self.foreign_arguments(receiver, call, true);
                Some(receiver.clone())
            }
            Ty::Guard(lock, data)
                if lock.family == Family::Dashmap
                    && is_among("value value_mut get get_mut", &name)
                    && call.args.is_empty() =>
            {
                Some(receiver.seen_as(Ty::clone(data).borrowed()))
            }
            // An entry's methods of these names consume the entry, and so release its shard.
            Ty::Guard(lock, _)
                if lock.family == Family::Dashmap
                    && is_among(
                        "insert insert_entry remove remove_entry replace_entry or_try_insert_with",
                        &name,
                    ) =>
            {
                self.foreign_arguments(receiver, call, true);
                self.release(receiver.guard);
                Some(Value::default())
            }
            _ if self.is_map_iterator(receiver) => {
                self.foreign_arguments(receiver, call, is_consumed);
                if is_among(WRAPPING, &name) {
                    return Some(Value {
                        guard: receiver.guard,
                        ..Ty::Collection(Ty::Unknown.into()).into()
                    });
                }
                self.release(receiver.guard);
                Some(Value::default())
            }
            _ => None,
        }
    }
}
