//! Locking and unlocking: `double_lock`, `held_across_await`, `unlock_without_lock` and `held_on_return`.

use proc_macro2::Span;

use super::state::{Fact, Hold, Status};
use super::value::{Pending, Value};
use super::walk::Flow;
use crate::finding::{Finding, Lint, chain_labels};
use crate::ids::FileSpan;
use crate::index::Receiver;
use crate::summary::{
    AccessPath, Acquisition, Chain, Class, DATA, Edge, Root, Target, for_callers,
};
use crate::types::{Action, Family, Kind, Lock, Mode, Ty};

/// A function's summary keeps only this many different acquisitions, the first ones found.
const MAX_ACQUISITIONS: usize = 96;

impl Flow<'_> {
    pub(super) fn new_lock(&mut self, lock: Lock, data: Ty, span: Span) -> Value {
        let place = Some(AccessPath::new(Root::Unnamed(self.number()), "the lock"));
        if lock.is_bare() {
            let target = Target { place: place.clone(), class: None, lock, mode: Mode::Exclusive };
            self.state.learn(Fact { target, status: Status::New, since: self.file_span(span) });
        }
        Value { place, ..Ty::Lock(lock, data.into()).into() }
    }

    pub(super) fn lock_method(
        &mut self,
        lock: &Value,
        action: Action,
        method: &syn::Ident,
    ) -> Value {
        let is_async =
            matches!(lock.ty.peeled(), Ty::Lock(lock, _) if lock.family == Family::Async);
        let at = self.file_span(method.span());
        if is_async && matches!(action, Action::Lock(_)) && !method.to_string().contains("blocking")
        {
            return Pending::Lock(Box::new(lock.clone()), action, at).into();
        }
        self.act(lock, action, at)
    }

    pub(super) fn act(&mut self, value: &Value, action: Action, at: FileSpan) -> Value {
        let Ty::Lock(lock, data) = value.ty.peeled() else { return Value::default() };
        let (Action::Lock(mode) | Action::TryLock(mode) | Action::Unlock(mode)) = action;
        let target =
            Target { place: value.place.clone(), class: value.class.clone(), lock: *lock, mode };
        self.note_use(&target);
        if let Some(place) = value.place.as_ref().filter(|_| !self.is_dry_run) {
            self.threads.note(place, lock.kind, action, at);
        }
        if matches!(action, Action::Lock(_)) {
            self.wait_for(&target, &Chain([at].into()), 0);
        }
        if lock.is_bare() {
            return self.act_bare(target, action, at);
        }
        // Each key may lead to another shard, so a sharded lock's data has no single access path.
        let place = value
            .place
            .as_ref()
            .filter(|_| lock.kind != Kind::Sharded)
            .and_then(|place| place.field(DATA));
        let guard = Ty::Guard(*lock, data.clone());
        let fact = Fact { target, status: Status::Guarded(Hold(self.number())), since: at };
        match action {
            Action::Unlock(_) => {
                value.place.iter().for_each(|place| self.state.reset(place));
                Value::default()
            }
            Action::TryLock(_) => self.attempted(fact, Value { place, ..guard.optional().into() }),
            Action::Lock(_) => {
                let ty = if lock.kind == Kind::Poisoning { guard.optional() } else { guard };
                Value { place, guard: self.hold(fact), ..ty.into() }
            }
        }
    }

    fn act_bare(&mut self, target: Target, action: Action, since: FileSpan) -> Value {
        let Some(place) = target.place.clone() else { return Value::default() };
        let status =
            if matches!(action, Action::Unlock(_)) { Status::Unlocked } else { Status::Held };
        let fact = Fact { target, status, since };
        match action {
            Action::TryLock(_) => {
                self.state.facts.retain(|fact| fact.is_held() || !fact.is_within(&place));
                return Value { attempt: Some(fact), ..Value::default() };
            }
            Action::Unlock(_) => self.check_unlock(&place, &fact),
            Action::Lock(_) => {}
        }
        self.state.forget(&place);
        self.state.learn(fact);
        Value::default()
    }

    /// Counts the lock as recognised.
    pub(super) fn note_use(&self, target: &Target) {
        let found = &mut *self.package.found.borrow_mut();
        let key = target.class.clone().ok_or_else(|| (self.instance.0, target.name()));
        found.locks.entry(key).or_default().insert(self.file);
    }

    /// The classes of the locks that are held.
    pub(super) fn outer_locks(&self) -> Vec<(Class, Mode)> {
        let whole = self.state.held().filter(|fact| fact.target.lock.kind != Kind::Sharded);
        whole.filter_map(|fact| Some((fact.target.class.clone()?, fact.target.mode))).collect()
    }

    /// Checks a blocking acquisition of `wanted`, here or at the end of the calls in `chain`, and
    /// adds it to the function's summary.
    pub(super) fn wait_for(&mut self, wanted: &Target, chain: &Chain, deciding_params: u64) {
        if !self.is_reporting() || wanted.lock.kind == Kind::Handover {
            return;
        }
        let is_same = |fact: &&Fact| wanted.place.is_some() && fact.target.place == wanted.place;
        let conflicts = |fact: &&Fact| wanted.lock.blocks_itself(fact.target.mode, wanted.mode);
        match self.state.held().filter(is_same).rfind(conflicts) {
            // A test that deadlocked would have been noticed. So its callee does not reach the
            // lock, and no writer comes between its two reads.
            Some(first) if self.is_test && (is_second_read(first, wanted) || chain.0.len() > 1) => {
            }
            Some(first) => self.report(double_lock(first, wanted, chain)),
            None if self.state.held().any(|fact| is_same(&fact)) => {}
            None => self.note_order(wanted, chain),
        }

        let target = Target { place: for_callers(wanted.place.clone()), ..wanted.clone() };
        let deciding_params = deciding_params | self.deciding_params;
        self.summarise(|summary| {
            let all = &mut summary.acquisitions;
            match all.iter().position(|known| known.target.is_same(&target)) {
                Some(known) if all[known].deciding_params != 0 && deciding_params == 0 => {
                    all[known] = Acquisition { target, chain: chain.clone(), deciding_params };
                }
                None if all.len() < MAX_ACQUISITIONS
                    && (target.place.is_some() || target.class.is_some()) =>
                {
                    all.push(Acquisition { target, chain: chain.clone(), deciding_params });
                }
                _ => {}
            }
        });
    }

    /// Whether no other thread can reach the lock, since it is inside a `self` that is not shared.
    fn is_private(&self, target: &Target) -> bool {
        let receiver = self.index.function(self.instance.0).receiver;
        let (Some(place), Ty::Declared(owner, arguments)) = (&target.place, &self.scope.this)
        else {
            return false;
        };
        let field = |name| self.index.field(*owner, arguments, name);
        matches!(receiver, Receiver::Exclusive | Receiver::Value)
            && matches!(place.to_string().strip_prefix("self.").and_then(field), Some(Ty::Lock(..)))
    }

    fn note_order(&self, wanted: &Target, chain: &Chain) {
        let Some(class) =
            wanted.class.as_ref().filter(|_| !self.is_test && !self.is_private(wanted))
        else {
            return;
        };
        let orders = &mut self.package.found.borrow_mut().orders;
        if matches!(wanted.mode, Mode::Exclusive | Mode::Upgradable)
            && !orders.write_locked.contains(class)
        {
            orders.write_locked.insert(class.clone());
        }
        let others = self
            .state
            .held()
            .filter(|fact| fact.target.class.as_ref().is_some_and(|held| held != class));
        orders.edges.extend(others.map(|fact| Edge {
            held: fact.target.clone(),
            held_at: fact.since,
            wanted: wanted.clone(),
            chain: chain.clone(),
            outer_locks: self.outer_locks(),
            function: self.instance.0,
        }));
    }

    /// Reports the locks that are held at an `.await`. Those of std and parking_lot are left to
    /// clippy's `await_holding_lock`.
    pub(super) fn check_await(&mut self, span: Span) {
        let blocks = |fact: &&Fact| {
            (fact.is_held() || matches!(fact.status, Status::Attempted(_)))
                && matches!(fact.target.lock.family, Family::Gomutex | Family::Dashmap)
                && fact.target.lock.kind != Kind::Handover
        };
        let is_wanted = self.is_reporting() && !self.allows_held_across_await;
        for fact in
            Vec::from_iter(self.state.facts.iter().filter(blocks).filter(|_| is_wanted).cloned())
        {
            if self.awaited.insert(fact.since) {
                let label = if fact.is_held() {
                    "locked here"
                } else {
                    "locked here, whenever this succeeds"
                };
                self.report(Finding::new(
                    Lint::HeldAcrossAwait,
                    format!("`{}` is held across an `.await`", fact.target.name()),
                    [
                        (
                            self.file_span(span),
                            "another task that wants the lock blocks its whole thread",
                        ),
                        (fact.since, label),
                    ],
                    "drop the guard first, and copy what is needed; or use an async lock",
                ));
            }
        }
    }

    fn check_unlock(&mut self, place: &AccessPath, unlock: &Fact) {
        let Target { lock, mode, .. } = unlock.target;
        let known = self.state.facts.iter().rfind(|fact| fact.target.place.as_ref() == Some(place));
        let problem = known.and_then(|fact| match (fact.status, fact.target.mode, mode) {
            (Status::New, ..) => Some("created here, unlocked"),
            // A second `read_unlock` is not reported, since this function or a caller may hold
            // another read.
            (Status::Unlocked, Mode::Exclusive, Mode::Exclusive) if lock.kind != Kind::Handover => {
                Some("already unlocked here")
            }
            (Status::Held, Mode::Read, Mode::Exclusive) => {
                Some("locked for reading here, which `read_unlock` undoes")
            }
            (Status::Held, Mode::Exclusive, Mode::Read) => {
                Some("locked for writing here, which `unlock` undoes")
            }
            _ => None,
        });
        if let Some((fact, label)) = known.zip(problem) {
            self.report(Finding::new(
                Lint::UnlockWithoutLock,
                format!("`{place}` is unlocked without being locked"),
                [(unlock.since, "this panics"), (fact.since, label)],
                "pair each `lock` with one `unlock`, and each `read_lock` with one `read_unlock`",
            ));
        }
        let exits =
            self.exits.extract_if(.., |(held, _)| held == place).map(|(_, finding)| finding);
        self.package
            .found
            .borrow_mut()
            .findings
            .extend(exits.filter(|_| lock.kind != Kind::Handover));
    }

    /// Notes the bare locks that are held at a `return` or a `?`.
    pub(super) fn early_exit(&mut self, span: Span) {
        let (is_reporting, at) = (self.is_reporting(), self.file_span(span));
        let held =
            self.state.facts.iter().filter(|fact| is_reporting && fact.status == Status::Held);
        self.exits.extend(held.filter_map(|fact| {
            let finding = Finding::new(
                Lint::HeldOnReturn,
                format!("this leaves the function with `{}` still locked", fact.target.name()),
                [(at, "returns here, before the unlock"), (fact.since, "locked here")],
                "unlock before leaving, or use a `gomutex::Mutex`, whose guard does",
            );
            Some((fact.target.place.clone()?, finding))
        }));
    }
}

fn is_second_read(first: &Fact, wanted: &Target) -> bool {
    first.target.mode == Mode::Read && wanted.mode != Mode::Exclusive
}

fn double_lock(first: &Fact, wanted: &Target, chain: &Chain) -> Finding {
    let (label, help) = match (wanted.lock.family, wanted.lock.kind) {
        (Family::Dashmap, _) => (
            "this deadlocks when the keys share a shard",
            "drop the reference, entry or iterator first, and copy what is needed",
        ),
        _ if is_second_read(first, wanted) => (
            "this second read deadlocks when a writer arrives in between",
            "use the first guard, or drop it first",
        ),
        (_, Kind::Sharded) => (
            "this deadlocks when the two keys share a shard",
            "take the keys together with `lock_many` or `write_many`",
        ),
        (_, Kind::Bare) => ("this waits for ever", "unlock it first"),
        _ => (
            "this waits for ever",
            "use the first guard, or drop it first; a temporary guard lives to the end of its statement",
        ),
    };
    let mut spans = chain_labels(chain, label);
    spans.insert(1, (first.since, "first locked here".into()));
    let message = format!("`{}` is locked while this thread holds it", first.target.name());
    Finding { lint: Lint::DoubleLock, message, spans, help: help.into() }
}
