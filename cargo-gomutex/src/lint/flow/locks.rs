//! Locking and unlocking: `double_lock`, `unlock_without_lock` and `held_on_return`.

use proc_macro2::Span;

use super::state::{Fact, Place, Status};
use super::{Flow, Hold, Value};
use crate::lint::finding::{Finding, Lint};
use crate::lint::types::{Action, Kind, Mode, Ty};

impl Flow<'_, '_> {
    pub(super) fn lock_method(&mut self, lock: &Value, action: Action, span: Span) -> Value {
        let Ty::Lock(kind) = *lock.ty.peeled() else { return Value::default() };
        let ty = match action {
            _ if kind.is_bare() => Ty::Unknown,
            Action::Lock(_) if kind != Kind::Poisoning => Ty::Guard,
            Action::Lock(_) | Action::TryLock(_) => Ty::Guard.contained(),
            Action::Unlock(_) => Ty::Unknown,
        };
        let mut result = Value::from(ty);
        let Some(place) = &lock.place else { return result };
        if !self.is_rehearsal {
            self.threads.note(place, kind, action, span);
        }

        match action {
            Action::Unlock(mode) if kind.is_bare() => self.bare_unlock(place, kind, mode, span),
            Action::Unlock(_) => self.state.rename(None, place),
            Action::TryLock(mode) if kind.is_bare() => {
                self.state
                    .facts
                    .retain(|fact| fact.place != *place || matches!(fact.status, Status::Held(_)));
                result.attempt =
                    Some(Fact { place: place.clone(), status: Status::Held(mode), since: span });
            }
            Action::Lock(mode) if kind.is_bare() => {
                self.check_double_lock(place, kind, mode, span);
                self.state.forget(place);
                self.state.learn(place.clone(), Status::Held(mode), span);
            }
            Action::Lock(mode) if kind != Kind::Reentrant => {
                self.check_double_lock(place, kind, mode, span);
                let hold = Hold::at(span);
                self.state.learn(place.clone(), Status::Guarded(mode, hold), span);
                self.temporaries.push(hold);
                result.guard = Some(hold);
            }
            Action::Lock(_) | Action::TryLock(_) => {}
        }
        result
    }

    fn check_double_lock(&mut self, place: &Place, kind: Kind, mode: Mode, span: Span) {
        let conflicts = |fact: &&Fact| matches!(fact.status, Status::Guarded(held, _) | Status::Held(held) if held.excludes(mode));
        let Some(first) = self.state.about(place).rfind(conflicts).map(|fact| fact.since) else {
            return;
        };
        let (label, help) = match kind {
            Kind::Handover | Kind::Reentrant => return,
            Kind::Sharded => (
                "this deadlocks when the two keys share a shard",
                "take the keys together with `lock_many` or `write_many`",
            ),
            Kind::Bare => ("this waits for ever", "unlock it first"),
            Kind::Guarded | Kind::Poisoning => (
                "this waits for ever",
                "use the first guard, or drop it first; a temporary guard lives to the end of its statement",
            ),
        };
        self.report(Finding {
            lint: Lint::DoubleLock,
            message: format!("`{place}` is locked while this thread holds it"),
            primary: (span, label),
            secondary: Some((first, "first locked here")),
            help: help.into(),
        });
    }

    fn bare_unlock(&mut self, place: &Place, kind: Kind, mode: Mode, span: Span) {
        let known = self.state.about(place).next_back().cloned();
        let problem = known.as_ref().and_then(|fact| match fact.status {
            Status::New => Some("created here, unlocked"),
            // Another read may well be held, here or by a caller.
            Status::Unlocked(Mode::Exclusive)
                if kind != Kind::Handover && mode == Mode::Exclusive =>
            {
                Some("already unlocked here")
            }
            Status::Held(Mode::Read) if mode != Mode::Read => {
                Some("locked for reading here, which `read_unlock` undoes")
            }
            Status::Held(Mode::Exclusive) if mode == Mode::Read => {
                Some("locked for writing here, which `unlock` undoes")
            }
            _ => None,
        });
        if let Some((fact, label)) = known.zip(problem) {
            self.report(Finding {
                lint: Lint::UnlockWithoutLock,
                message: format!("`{place}` is unlocked without being locked"),
                primary: (span, "this panics"),
                secondary: Some((fact.since, label)),
                help: "pair each `lock` with one `unlock`, and each `read_lock` with one `read_unlock`".into(),
            });
        }
        self.findings.extend(
            self.exits
                .extract_if(.., |(held, _)| held == place)
                .map(|(_, finding)| finding)
                .filter(|_| kind != Kind::Handover),
        );
        self.state.forget(place);
        self.state.learn(place.clone(), Status::Unlocked(mode), span);
    }

    /// A `return` or a `?`.
    pub(super) fn early_exit(&mut self, span: Span) {
        let is_reporting = self.is_reporting();
        for fact in self
            .state
            .facts
            .iter()
            .filter(|fact| is_reporting && matches!(fact.status, Status::Held(_)))
        {
            let finding = Finding {
                lint: Lint::HeldOnReturn,
                message: format!("this leaves the function with `{}` still locked", fact.place),
                primary: (span, "returns here, before the unlock"),
                secondary: Some((fact.since, "locked here")),
                help: "unlock before leaving, or use a `gomutex::Mutex`, whose guard does".into(),
            };
            self.exits.push((fact.place.clone(), finding));
        }
    }
}
