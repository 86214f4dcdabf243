//! Applies a callee's summary to its caller, for calls of the linted packages' own functions.

use proc_macro2::Span;
use syn::Expr;

use super::state::{Fact, Hold, Status};
use super::value::{Callee, Pending, Value};
use super::walk::Flow;
use crate::ids::FunctionId;
use crate::summary::{AccessPath, Call, Class, Root, Target, for_callers};
use crate::types::Ty;

impl Flow<'_> {
    /// Follows a call. `receiver` has already been evaluated, and the other arguments have not.
    pub(super) fn call_function<'e>(
        &mut self,
        id: FunctionId,
        this: Option<&Ty>,
        receiver: Option<Value>,
        arguments: impl IntoIterator<Item = &'e Expr>,
        span: Span,
    ) -> Value {
        let function = self.index.function(id);
        let summary = self.package.summary(id, this);
        let callee =
            Callee { id, summary, result: self.index.result(id, this), at: self.file_span(span) };

        let (mut values, mut closures) = (Vec::from_iter(receiver), Vec::new());
        for argument in arguments {
            let run = callee.summary.runs.iter().find(|(position, _)| *position == values.len());
            match (argument, run.filter(|_| !function.is_async)) {
                (Expr::Closure(closure), Some((_, held))) => {
                    closures.push((closure, held));
                    values.push(Value::default());
                }
                _ => values.push(self.argument(&function.name, argument)),
            }
        }
        self.after_call(&function.name);
        if function.is_async {
            return Pending::Call(callee.clone(), values).into();
        }
        for (closure, held) in closures {
            self.statement(|flow| {
                for target in held {
                    let status = Status::Guarded(Hold(flow.number()));
                    flow.hold(Fact {
                        target: as_callers(target, &values),
                        status,
                        since: callee.at,
                    });
                }
                flow.run_closure(closure, Value::default());
            });
        }
        self.enter(&callee, &values)
    }

    /// Applies the callee's summary at the point where it runs, which for an `async fn` is the
    /// `.await`.
    pub(super) fn enter(&mut self, callee: &Callee, arguments: &[Value]) -> Value {
        // A callee that borrows a guard may unlock it for a while, so that lock does not count as
        // held during the call.
        let lent = Vec::from_iter(
            arguments.iter().filter_map(|argument| self.state.of(argument.borrows).cloned()),
        );
        lent.iter().for_each(|fact| self.state.release(fact.hold()));
        for acquisition in &callee.summary.acquisitions {
            let deciding = arguments.iter().take(64).enumerate();
            let deciding =
                deciding.filter(|(position, _)| acquisition.deciding_params >> position & 1 == 1);
            if !deciding.clone().any(|(_, argument)| argument.is_constant) {
                let deciding_params =
                    deciding.fold(0, |bits, (_, argument)| bits | parameter_bit(argument));
                let target = as_callers(&acquisition.target, arguments);
                self.wait_for(&target, &acquisition.chain.after(callee.at), deciding_params);
            }
        }
        lent.into_iter().for_each(|fact| self.state.learn(fact));
        for (position, held) in &callee.summary.runs {
            let held = held.iter().map(|target| as_callers(target, arguments));
            arguments
                .get(*position)
                .into_iter()
                .for_each(|argument| self.note_run(argument, held.clone()));
        }
        if self.is_reporting()
            && !self.is_test
            && !self.index.function(callee.id).is_public
            && !callee.summary.acquisitions.is_empty()
        {
            let call = Call {
                caller: self.instance.0,
                callee: callee.id,
                outer_locks: self.outer_locks(),
            };
            self.package.found.borrow_mut().orders.calls.push(call);
        }

        let (place, class) = located(&callee.summary.result.0, &callee.summary.result.1, arguments);
        let mut result = Value { place, class, ..callee.result.clone().into() };
        if let Some(guard) = &callee.summary.guard {
            let (target, status) =
                (as_callers(guard, arguments), Status::Guarded(Hold(self.number())));
            let fact = Fact { target, status, since: callee.at };
            match result.ty {
                Ty::Optional(_) => result = self.attempted(fact, result),
                _ => result.guard = self.hold(fact),
            }
        }
        result
    }

    /// If `function` is a parameter, notes that it is called while the current locks and `more` are
    /// held.
    pub(super) fn note_run(&self, function: &Value, more: impl Iterator<Item = Target>) {
        let Some(Root::Parameter(position)) = function.place.as_ref().map(|place| &place.root)
        else {
            return;
        };
        if function.place != Some(AccessPath::new(Root::Parameter(*position), "")) {
            return;
        }
        let held = self.state.held().map(|fact| fact.target.clone()).chain(more);
        let held = held.map(|one| Target { place: for_callers(one.place.clone()), ..one });
        self.summarise(|summary| {
            if summary.runs.iter().all(|(known, _)| known != position) {
                summary.runs.push((*position, held.take(8).collect()));
            }
        });
    }
}

/// If `value` comes from a parameter, returns that parameter's bit, and otherwise zero.
pub(super) fn parameter_bit(value: &Value) -> u64 {
    match value.place.as_ref().map(|place| &place.root) {
        Some(Root::Parameter(position @ ..64)) => 1 << position,
        _ => 0,
    }
}

/// Translates a callee's access path and class into its caller's terms.
fn located(
    place: &Option<AccessPath>,
    class: &Option<Class>,
    arguments: &[Value],
) -> (Option<AccessPath>, Option<Class>) {
    let Some((inner, Root::Parameter(position))) = place.as_ref().map(|place| (place, &place.root))
    else {
        return (place.clone(), class.clone());
    };
    let Some(argument) = arguments.get(*position) else { return (None, class.clone()) };
    (
        argument.place.as_ref().and_then(|outer| inner.within(outer)),
        class.clone().or(argument.class.clone()),
    )
}

fn as_callers(target: &Target, arguments: &[Value]) -> Target {
    let (place, class) = located(&target.place, &target.class, arguments);
    Target { place, class, ..*target }
}
