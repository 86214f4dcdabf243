//! The types of what is declared, and the methods of types.

use std::collections::HashSet;
use std::rc::Rc;

use super::declared::{FieldOrStatic, Function, Methods, Owner, Receiver, Type};
use super::resolve::{Index, Namespace, Resolution};
use super::written::Written;
use crate::ids::{FunctionId, ModuleId, StaticId, TypeId};
use crate::known;
use crate::types::{Family, Kind, Lock, Ty};

/// The most steps in working out one type. Aliases of tuples of aliases would grow exponentially.
const BUDGET: usize = 400;

/// Where a name is used.
#[derive(Clone)]
pub(crate) struct Scope {
    pub(crate) module: ModuleId,
    /// What `Self` is there.
    pub(crate) this: Ty,
    /// The generic parameters, innermost last.
    parameters: Vec<(String, Ty)>,
}

impl Scope {
    pub(crate) fn new(module: ModuleId) -> Self {
        Self { module, this: Ty::Unknown, parameters: Vec::new() }
    }

    /// Adds generic parameters. Those past the end of `arguments` have unknown types.
    pub(crate) fn with(mut self, names: &[String], arguments: &[Ty]) -> Self {
        let arguments = arguments.iter().cloned().chain(std::iter::repeat(Ty::Parameter));
        self.parameters.extend(names.iter().cloned().zip(arguments));
        self
    }
}

fn owner(ty: &Ty) -> Option<Owner> {
    match ty.peeled() {
        Ty::Declared(id, _) => Some(Owner::Type(*id)),
        Ty::Lock(lock, _) => Some(Owner::Lock(*lock)),
        _ => None,
    }
}

impl<'a> Index<'a> {
    pub(crate) fn ty(&self, scope: &Scope, ty: &syn::Type) -> Ty {
        self.written_ty(scope, &ty.into())
    }

    fn written_ty(&self, scope: &Scope, ty: &Written) -> Ty {
        self.budget.set(BUDGET);
        self.step(scope, ty)
    }

    fn step(&self, scope: &Scope, ty: &Written) -> Ty {
        let Some(left) = self.budget.get().checked_sub(1) else { return Ty::Unknown };
        self.budget.set(left);
        let inner = |ty| Rc::new(self.step(scope, ty));
        self.nested(Ty::Unknown, || match ty {
            Written::Other => Ty::Unknown,
            Written::Reference(target) => Ty::Reference(inner(target)),
            Written::Pointer(target) => Ty::Pointer(inner(target)),
            Written::Array(element) => Ty::Collection(inner(element)),
            Written::Tuple(parts) => {
                Ty::Tuple(parts.iter().map(|part| self.step(scope, part)).collect())
            }
            Written::Path(path, arguments) => {
                let arguments = Vec::from_iter(arguments.iter().map(|one| self.step(scope, one)));
                self.step_to_name(scope, path, &arguments)
            }
        })
    }

    pub(crate) fn named_ty(&self, scope: &Scope, path: &[String], arguments: &[Ty]) -> Ty {
        self.budget.set(BUDGET);
        self.step_to_name(scope, path, arguments)
    }

    fn step_to_name(&self, scope: &Scope, path: &[String], arguments: &[Ty]) -> Ty {
        let parameter = scope.parameters.iter().rfind(|(name, _)| Some(name) == path.first());
        match (path, parameter) {
            ([_], Some((_, ty))) => return ty.clone(),
            ([name], _) if name == "Self" => return scope.this.clone(),
            (_, Some(_)) => return Ty::Unknown,
            _ => {}
        }
        match self.resolve(scope.module, path, Namespace::Types) {
            Resolution::Foreign(path) => known::ty(&path, arguments),
            Resolution::Alias(id) => {
                let alias = &self.of(id.package).aliases[id.index];
                self.step(&Scope::new(alias.module).with(&alias.parameters, arguments), &alias.ty)
            }
            // Several crates have an `Arc` of their own.
            Resolution::Type(id) if self.declared(id).name == "Arc" => {
                known::ty(&["Arc".into()], arguments)
            }
            Resolution::Type(id) => Ty::Declared(id, arguments.into()),
            _ => Ty::Unknown,
        }
    }

    pub(crate) fn declared(&self, id: TypeId) -> &'a Type {
        &self.of(id.package).types[id.index]
    }

    pub(crate) fn function(&self, id: FunctionId) -> &'a Function {
        &self.of(id.package).functions[id.index]
    }

    fn declared_ty(&self, scope: &Scope, datum: &FieldOrStatic) -> Ty {
        fn for_handover(ty: &Ty) -> Ty {
            match ty {
                Ty::Lock(lock, data) if lock.is_bare() => {
                    Ty::Lock(Lock { kind: Kind::Handover, ..*lock }, data.clone())
                }
                Ty::Counted(target) => Ty::Counted(for_handover(target).into()),
                other => other.clone(),
            }
        }
        let ty = self.written_ty(scope, &datum.ty);
        match &datum.contended {
            Some(options) => {
                let kind = if options.is_sharded { Kind::Sharded } else { Kind::Guarded };
                Ty::Lock(Lock { family: Family::Gomutex, kind }, ty.into())
            }
            None if datum.is_handover => for_handover(&ty),
            None => ty,
        }
    }

    /// A static's name and type.
    pub(crate) fn static_item(&self, id: StaticId) -> (&'a str, Ty) {
        let datum = &self.of(id.package).statics[id.index];
        (&datum.name, self.declared_ty(&Scope::new(datum.module), datum))
    }

    pub(crate) fn field(&self, owner: TypeId, arguments: &Rc<[Ty]>, name: &str) -> Option<Ty> {
        let declared = self.declared(owner);
        let datum = declared.fields.get(name)?;
        let scope =
            Scope { this: Ty::Declared(owner, arguments.clone()), ..Scope::new(datum.module) };
        Some(self.declared_ty(&scope.with(&declared.parameters, arguments), datum))
    }

    /// The scope of a function's signature and body. `this` is what it is called on, if that is known.
    pub(crate) fn scope_of(&self, id: FunctionId, this: Option<&Ty>) -> Scope {
        let function = self.function(id);
        let mut scope = Scope::new(function.module);
        if let Some(block) = function.within.map(|within| &self.of(id.package).impls[within]) {
            scope = scope.with(&block.parameters, &[]);
            let arguments = match this.map(Ty::peeled) {
                Some(Ty::Declared(_, arguments)) => &arguments[..],
                Some(Ty::Lock(_, data)) => std::slice::from_ref(&**data),
                _ => &[],
            };
            // In `impl<T> Store<T>`, `T` is the first argument of the type at hand.
            if let Written::Path(_, written) = &block.this {
                for (written, argument) in written.iter().zip(arguments) {
                    if let Written::Path(name, _) = written
                        && block.parameters.contains(&name[0])
                    {
                        scope = scope.with(&name[..1], std::slice::from_ref(argument));
                    }
                }
            }
            scope.this = self.written_ty(&scope, &block.this);
        } else {
            scope.this = this.map(|this| this.peeled().clone()).unwrap_or_default();
        }
        scope.with(&function.parameters, &[])
    }

    /// A function's return type. For an `async fn` it is the type that awaiting the call gives.
    pub(crate) fn result(&self, id: FunctionId, this: Option<&Ty>) -> Ty {
        self.written_ty(&self.scope_of(id, this), &self.function(id).result)
    }

    /// What `deref` leads to. Its result is usually written as `&Self::Target`.
    pub(crate) fn deref_target(&self, deref: FunctionId, this: &Ty) -> Ty {
        let block = self.function(deref).within.map(|within| &self.of(deref.package).impls[within]);
        match block.and_then(|block| block.target.as_ref()) {
            Some(target) => self.written_ty(&self.scope_of(deref, Some(this)), target),
            None => self.result(deref, Some(this)).target().cloned().unwrap_or_default(),
        }
    }

    /// Whether the function is a trait's default, whose `Self` depends on who calls it.
    pub(crate) fn is_default(&self, id: FunctionId) -> bool {
        let function = self.function(id);
        function.within.is_none() && function.receiver != Receiver::None
    }

    pub(super) fn methods_by_owner(&self) -> Methods {
        let mut methods = Methods::new();
        for block in &self.of(self.package).impls {
            let scope = Scope::new(block.module).with(&block.parameters, &[]);
            let Some(owner) = owner(&self.written_ty(&scope, &block.this)) else { continue };
            let own = Vec::from_iter(block.methods.iter().map(|id| (&self.function(*id).name, id)));
            let defaults = match block
                .of_trait
                .as_ref()
                .map(|path| self.resolve(block.module, path, Namespace::Types))
            {
                Some(Resolution::Type(id)) => Some(&self.declared(id).defaults),
                _ => None,
            };
            let inherited = defaults
                .into_iter()
                .flatten()
                .filter(|(name, _)| own.iter().all(|one| one.0 != *name));
            for (name, id) in inherited.chain(own.iter().copied()) {
                let candidates = methods.entry(owner).or_default().entry(name.clone()).or_default();
                candidates.push((*id, block.of_trait.is_some()));
            }
        }
        methods
    }

    /// A method or associated function of `ty`, if there is only one that can be meant.
    pub(crate) fn method(&self, ty: &Ty, name: &str) -> Option<FunctionId> {
        let owner = owner(ty)?;
        let homes = match owner {
            Owner::Type(id) => vec![id.package],
            Owner::Lock(_) => self.packages[self.package].dependencies.values().copied().collect(),
        };
        let others = homes.into_iter().filter(|package| *package != self.package);
        let tables =
            others.chain([self.package]).filter_map(|package| self.of(package).methods.get());
        let candidates = tables.filter_map(|table| table.get(&owner)?.get(name)).flatten();
        // Several candidates are ambiguous anyway, so there is no need to collect hundreds of
        // `from`s.
        let candidates = Vec::from_iter(candidates.take(8));
        let only = |of_trait: bool| match Vec::from_iter(
            candidates.iter().filter(|one| one.1 == of_trait),
        )[..]
        {
            [] => None,
            [(id, _)] => Some(Some(*id)),
            _ => Some(None),
        };
        only(false).or_else(|| only(true)).flatten()
    }

    /// Whether `ty` is, or owns, something that `is_wanted`.
    pub(crate) fn owns(&self, ty: &Ty, is_wanted: impl Fn(&Ty) -> bool) -> bool {
        let (mut pending, mut seen) = (vec![ty.clone()], HashSet::new());
        for _ in 0..BUDGET {
            let Some(ty) = pending.pop() else { break };
            match ty {
                _ if is_wanted(&ty) => return true,
                Ty::Boxed(inner)
                | Ty::Undropped(inner)
                | Ty::Optional(inner)
                | Ty::Collection(inner) => {
                    pending.push((*inner).clone());
                }
                Ty::Tuple(parts) => pending.extend(parts.iter().cloned()),
                Ty::Declared(id, arguments) if seen.insert(id) => {
                    let names = self.declared(id).fields.keys().take(BUDGET);
                    pending.extend(names.filter_map(|name| self.field(id, &arguments, name)));
                }
                _ => {}
            }
        }
        false
    }
}
