//! What a path or a type means, following imports, aliases and re-exports within the package.

use std::collections::HashSet;

use syn::ext::IdentExt;
use syn::{Attribute, GenericArgument, Member, PathArguments, ReturnType, Type};

use super::survey::Survey;
use super::{Declaration, Index, ModuleId, StructId};
use crate::lint::types::{Kind, Ty};

/// Aliases and imports are followed this deep, which also ends circles of them.
const MAX_DEPTH: usize = 32;

#[derive(Clone)]
pub(crate) enum Meaning<'a> {
    /// This path within gomutex.
    Ours(Vec<String>),
    /// Something in another crate, by its last name.
    Foreign(String),
    Module(ModuleId),
    Alias(ModuleId, &'a Type),
    Struct(StructId),
    Static(ModuleId, &'a syn::ItemStatic),
    Function(ModuleId, &'a syn::Signature),
    Other,
}

/// Where a name is used.
#[derive(Clone)]
pub(crate) struct Scope {
    pub(crate) module: ModuleId,
    /// What `Self` is there.
    pub(crate) this: Ty,
}

impl From<ModuleId> for Scope {
    fn from(module: ModuleId) -> Self {
        Self { module, this: Ty::Unknown }
    }
}

/// A path's names. A leading `::` is an empty one.
pub(crate) fn segments(path: &syn::Path) -> Vec<String> {
    let names = path.segments.iter().map(|segment| segment.ident.unraw().to_string());
    path.leading_colon.map(|_| String::new()).into_iter().chain(names).collect()
}

/// The lock that `#[contended]` among `attributes` puts around a field or a static.
fn contended(attributes: &[Attribute]) -> Option<Ty> {
    let marker = attributes.iter().find(|attribute| {
        attribute.path().segments.last().is_some_and(|last| last.ident == "contended")
    })?;
    let mut options = marker.meta.require_list().into_iter().flat_map(|list| list.tokens.clone());
    let is_sharded = options
        .any(|token| matches!(token, proc_macro2::TokenTree::Ident(option) if option == "shards"));
    Some(Ty::Lock(if is_sharded { Kind::Sharded } else { Kind::Guarded }))
}

fn with_handover(ty: Ty, is_handover: bool) -> Ty {
    match ty {
        Ty::Lock(Kind::Bare) if is_handover => Ty::Lock(Kind::Handover),
        Ty::Shared(target) => with_handover((*target).clone(), is_handover).shared(),
        other => other,
    }
}

impl<'a> Index<'a> {
    fn nested<T>(&self, give_up: T, step: impl FnOnce() -> T) -> T {
        if self.depth.get() >= MAX_DEPTH {
            return give_up;
        }
        self.depth.set(self.depth.get() + 1);
        let result = step();
        self.depth.set(self.depth.get() - 1);
        result
    }

    pub(crate) fn resolve(&self, module: ModuleId, path: &[String]) -> Meaning<'a> {
        let enclosing = || {
            self.ancestors(module).find(|module| !self.modules[module.0].is_block).unwrap_or(module)
        };
        let (mut meaning, rest) = match path {
            [] => return Meaning::Other,
            [root, name, rest @ ..] if root.is_empty() => (self.external(name), rest),
            [first, rest @ ..] if first == "crate" => {
                (self.ancestors(module).last().map_or(Meaning::Other, Meaning::Module), rest)
            }
            [first, rest @ ..] if first == "self" => (Meaning::Module(enclosing()), rest),
            [first, ..] if first == "super" => (Meaning::Module(enclosing()), path),
            [first, rest @ ..] => {
                (self.look_up(module, first).unwrap_or_else(|| self.external(first)), rest)
            }
        };
        for name in rest {
            meaning = self.member(meaning, name).unwrap_or(Meaning::Other);
        }
        meaning
    }

    fn external(&self, name: &String) -> Meaning<'a> {
        match self.library {
            _ if self.names.gomutex.contains(name) => Meaning::Ours(Vec::new()),
            Some(library) if self.names.library.as_ref() == Some(name) => Meaning::Module(library),
            _ => Meaning::Foreign(name.clone()),
        }
    }

    fn member(&self, of: Meaning<'a>, name: &str) -> Option<Meaning<'a>> {
        match of {
            Meaning::Ours(path) => Some(Meaning::Ours([path, vec![name.to_owned()]].concat())),
            Meaning::Foreign(_) => Some(Meaning::Foreign(name.to_owned())),
            Meaning::Module(module) if name == "super" => self
                .ancestors(module)
                .skip(1)
                .find(|module| !self.modules[module.0].is_block)
                .map(Meaning::Module),
            Meaning::Module(module) => self.look_up(module, name),
            _ => None,
        }
    }

    fn look_up(&self, module: ModuleId, name: &str) -> Option<Meaning<'a>> {
        let key = (module, name.to_owned());
        if let Some(known) = self.lookups.borrow().get(&key) {
            return known.clone();
        }
        // An import that leads back here, such as `use gomutex;`, finds nothing.
        self.lookups.borrow_mut().insert(key.clone(), None);
        let meaning = self.nested(None, || self.look_up_afresh(module, name));
        self.lookups.borrow_mut().insert(key, meaning.clone());
        meaning
    }

    fn look_up_afresh(&self, id: ModuleId, name: &str) -> Option<Meaning<'a>> {
        let module = &self.modules[id.0];
        let meanings =
            module.declarations.get(name).into_iter().flatten().map(
                |declaration| match *declaration {
                    Declaration::Import(ref path) => self.resolve(id, path),
                    Declaration::Module(module) => Meaning::Module(module),
                    Declaration::Alias(ty) => Meaning::Alias(id, ty),
                    Declaration::Struct(number) => Meaning::Struct(number),
                    Declaration::Static(item) => Meaning::Static(id, item),
                    Declaration::Function(signature) => Meaning::Function(id, signature),
                    Declaration::Other => Meaning::Other,
                },
            );
        // Of alternatives under `cfg`, such as loom's lock and ours, ours is the one to check.
        let declared = meanings.min_by_key(|meaning| !matches!(meaning, Meaning::Ours(_)));

        let from_glob = |glob: &Vec<String>| {
            // The glob's own first name cannot come from the glob.
            let source = (glob.first()? != name).then(|| self.resolve(id, glob))?;
            self.member(source, name).filter(|meaning| match meaning {
                Meaning::Ours(path) => {
                    Ty::in_gomutex(path) != Ty::Unknown || path == &["bare"] || path == &["poison"]
                }
                _ => !matches!(meaning, Meaning::Foreign(_)),
            })
        };
        let around = || self.look_up(module.parent.filter(|_| module.is_block)?, name);
        declared.or_else(|| module.globs.iter().find_map(from_glob)).or_else(around)
    }

    pub(crate) fn ty(&self, scope: &Scope, ty: &Type) -> Ty {
        self.nested(Ty::Unknown, || match ty {
            Type::Reference(syn::TypeReference { elem, .. })
            | Type::Ptr(syn::TypePtr { elem, .. }) => self.ty(scope, elem).shared(),
            Type::Array(syn::TypeArray { elem, .. }) | Type::Slice(syn::TypeSlice { elem, .. }) => {
                self.ty(scope, elem).contained()
            }
            Type::Paren(inner) => self.ty(scope, &inner.elem),
            // Aliases of tuples of aliases could otherwise grow exponentially.
            Type::Tuple(tuple) if self.depth.get() <= 4 => {
                Ty::Tuple(tuple.elems.iter().map(|ty| self.ty(scope, ty)).collect())
            }
            Type::Path(syn::TypePath { qself: None, path, .. }) => {
                let parameter = path.segments.last().and_then(|last| match &last.arguments {
                    PathArguments::AngleBracketed(list) => list.args.iter().find_map(|argument| {
                        if let GenericArgument::Type(ty) = argument { Some(ty) } else { None }
                    }),
                    _ => None,
                });
                self.named_ty(scope, &segments(path), || {
                    parameter.map_or(Ty::Unknown, |ty| self.ty(scope, ty))
                })
            }
            _ => Ty::Unknown,
        })
    }

    /// The type at `path`. `parameter` gives its first type parameter.
    pub(crate) fn named_ty(
        &self,
        scope: &Scope,
        path: &[String],
        parameter: impl FnOnce() -> Ty,
    ) -> Ty {
        if path == ["Self"] {
            return scope.this.clone();
        }
        match self.resolve(scope.module, path) {
            Meaning::Ours(path) if path.last().is_some_and(|name| name == "LockResult") => {
                parameter().contained()
            }
            Meaning::Ours(path) => Ty::in_gomutex(&path),
            Meaning::Foreign(name) => {
                Ty::wrapper(&name).map_or(Ty::Unknown, |wrap| wrap(parameter().into()))
            }
            Meaning::Alias(module, ty) => self.ty(&module.into(), ty),
            // Several crates have an `Arc` of their own.
            Meaning::Struct(number) if self.structs[number.0].1.ident == "Arc" => {
                parameter().shared()
            }
            Meaning::Struct(number) => Ty::Struct(number),
            _ => Ty::Unknown,
        }
    }

    pub(crate) fn static_ty(&self, module: ModuleId, item: &syn::ItemStatic) -> Ty {
        contended(&item.attrs).unwrap_or_else(|| {
            with_handover(self.ty(&module.into(), &item.ty), Survey::is_handover(&item.expr))
        })
    }

    pub(crate) fn return_ty(&self, scope: &Scope, signature: &syn::Signature) -> Ty {
        match &signature.output {
            ReturnType::Type(_, ty) if signature.asyncness.is_none() => self.ty(scope, ty),
            _ => Ty::Unknown,
        }
    }

    /// A struct's method or associated function, and its result.
    pub(crate) fn method(&self, owner: StructId, name: &str) -> Option<(&'a syn::Signature, Ty)> {
        let this = Ty::Struct(owner);
        let mut candidates = self.methods.get(name)?.iter();
        let (module, _, signature) = candidates
            .find(|(module, block, _)| self.ty(&(*module).into(), &block.self_ty) == this)?;
        Some((signature, self.return_ty(&Scope { module: *module, this }, signature)))
    }

    /// Whether `clone` on a reference to the struct makes a new one, with other locks in it.
    pub(crate) fn is_cloneable(&self, owner: StructId) -> bool {
        let mut lists = self.structs[owner.0]
            .1
            .attrs
            .iter()
            .filter_map(|attribute| attribute.meta.require_list().ok());
        lists.any(|list| list.tokens.to_string().contains("Clone"))
            || self.method(owner, "clone").is_some()
    }

    fn fields(&self, owner: StructId) -> impl Iterator<Item = (Member, Ty)> {
        let fields = &self.structs[owner.0].1.fields;
        fields
            .members()
            .zip(fields)
            .map(move |(member, field)| (member, self.field_ty(owner, field)))
    }

    /// A field of the struct, or else of what it dereferences to.
    pub(crate) fn field(&self, owner: StructId, wanted: &Member) -> Ty {
        let fields = &self.structs[owner.0].1.fields;
        if let Some((_, field)) = fields.members().zip(fields).find(|(member, _)| member == wanted)
        {
            return self.field_ty(owner, field);
        }
        match self.method(owner, "deref").map(|(_, target)| target.peeled().clone()) {
            Some(Ty::Struct(target)) => self.nested(Ty::Unknown, || self.field(target, wanted)),
            _ => Ty::Unknown,
        }
    }

    fn field_ty(&self, owner: StructId, field: &syn::Field) -> Ty {
        let scope = Scope { module: self.structs[owner.0].0, this: Ty::Struct(owner) };
        let is_handover = field
            .ident
            .as_ref()
            .is_some_and(|name| self.survey.handover_fields.contains(&name.to_string()));
        contended(&field.attrs)
            .unwrap_or_else(|| with_handover(self.ty(&scope, &field.ty), is_handover))
    }

    /// Whether `ty` is, or owns, something that `is_wanted`.
    pub(crate) fn owns(&self, ty: &Ty, is_wanted: impl Fn(&Ty) -> bool) -> bool {
        let (mut pending, mut seen) = (vec![ty.clone()], HashSet::new());
        while let Some(ty) = pending.pop() {
            match ty {
                _ if is_wanted(&ty) => return true,
                Ty::Boxed(inner) | Ty::Undropped(inner) | Ty::Container(inner) => {
                    pending.push((*inner).clone())
                }
                Ty::Tuple(parts) => pending.extend(parts.iter().cloned()),
                Ty::Struct(number) if seen.insert(number) => {
                    pending.extend(self.fields(number).map(|(_, ty)| ty))
                }
                _ => {}
            }
        }
        false
    }
}
