//! What a path means, following imports and re-exports, also into other packages.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::sync::OnceLock;

use super::declared::{Declaration, Declared, Module};
use crate::files::Package;
use crate::ids::{AliasId, FunctionId, ModuleId, StaticId, TypeId};
use crate::known;

/// Aliases and imports are followed only this deep, which also stops cycles of them.
const MAX_DEPTH: usize = 32;

#[derive(Clone)]
pub(crate) enum Resolution {
    /// Something in a crate that is not being read, by its path from the crate's real name.
    Foreign(Vec<String>),
    Module(ModuleId),
    Alias(AliasId),
    Type(TypeId),
    Static(StaticId),
    Function(FunctionId),
    Other,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Namespace {
    Types,
    Values,
}

type Lookups = HashMap<(ModuleId, Namespace), HashMap<String, Option<Resolution>>>;

/// Resolves names as one package sees them. Each thread has its own.
pub(crate) struct Index<'a> {
    pub(crate) package: usize,
    pub(super) packages: &'a [Package],
    /// Every package's declarations. Those of this package and of its dependencies are already set.
    declared: &'a [OnceLock<Declared>],
    lookups: RefCell<Lookups>,
    depth: Cell<usize>,
    /// How many more steps the type that is being worked out may take.
    pub(super) budget: Cell<usize>,
}

impl<'a> Index<'a> {
    pub(crate) fn new(
        package: usize,
        packages: &'a [Package],
        declared: &'a [OnceLock<Declared>],
    ) -> Self {
        let (lookups, depth, budget) = Default::default();
        let index = Self { package, packages, declared, lookups, depth, budget };
        index.of(package).methods.get_or_init(|| index.methods_by_owner());
        index
    }

    pub(super) fn of(&self, package: usize) -> &'a Declared {
        self.declared[package].get_or_init(Declared::default)
    }

    fn module(&self, id: ModuleId) -> &'a Module {
        &self.of(id.package).modules[id.index]
    }

    fn ancestors(&self, module: ModuleId) -> impl Iterator<Item = ModuleId> {
        std::iter::successors(Some(module), |module| self.module(*module).parent)
    }

    pub(crate) fn is_in_tests(&self, module: ModuleId) -> bool {
        self.ancestors(module).any(|module| self.module(module).is_test)
    }

    pub(super) fn nested<T>(&self, give_up: T, step: impl FnOnce() -> T) -> T {
        if self.depth.get() >= MAX_DEPTH {
            return give_up;
        }
        self.depth.set(self.depth.get() + 1);
        let result = step();
        self.depth.set(self.depth.get() - 1);
        result
    }

    pub(crate) fn resolve(
        &self,
        module: ModuleId,
        path: &[String],
        namespace: Namespace,
    ) -> Resolution {
        let enclosing =
            || self.ancestors(module).find(|one| !self.module(*one).is_block).unwrap_or(module);
        let root = || self.ancestors(module).last().unwrap_or(module);
        // In the first edition, the path of an import starts at the root.
        let is_old = self.packages[module.package].manifest.edition == 2015;
        let from_root = |name, space| self.look_up(Some(root()).filter(|_| is_old)?, name, space);
        let space = |rest: &[String]| if rest.is_empty() { namespace } else { Namespace::Types };
        let (mut meaning, rest) = match path {
            [] => return Resolution::Other,
            [first, name, rest @ ..] if first.is_empty() => {
                (from_root(name, space(rest)).unwrap_or_else(|| self.external(module, name)), rest)
            }
            [first, rest @ ..] if first == "crate" => (Resolution::Module(root()), rest),
            [first, rest @ ..] if first == "self" => (Resolution::Module(enclosing()), rest),
            [first, ..] if first == "super" => (Resolution::Module(enclosing()), path),
            [first, rest @ ..] => {
                let near = self.look_up(module, first, space(rest));
                let found =
                    near.or_else(|| from_root(first, space(rest)).filter(|_| !rest.is_empty()));
                (found.unwrap_or_else(|| self.external(module, first)), rest)
            }
        };
        for (position, name) in rest.iter().enumerate() {
            meaning = self
                .member(meaning, name, space(&rest[position + 1..]))
                .unwrap_or(Resolution::Other);
        }
        meaning
    }

    fn external(&self, from: ModuleId, name: &String) -> Resolution {
        let package = &self.packages[from.package];
        let real = package.manifest.renamed.get(name).unwrap_or(name);
        let own = (package.manifest.library.as_ref() == Some(name)).then_some(from.package);
        let read =
            package.dependencies.get(name).copied().or(own).filter(|_| !known::is_lock_crate(real));
        match read.and_then(|package| self.of(package).library) {
            Some(library) => Resolution::Module(library),
            None => Resolution::Foreign(vec![real.clone()]),
        }
    }

    fn member(&self, of: Resolution, name: &str, namespace: Namespace) -> Option<Resolution> {
        match of {
            Resolution::Foreign(path) => {
                Some(Resolution::Foreign([path, vec![name.to_owned()]].concat()))
            }
            Resolution::Module(module) if name == "super" => self
                .ancestors(module)
                .skip(1)
                .find(|one| !self.module(*one).is_block)
                .map(Resolution::Module),
            Resolution::Module(module) => self.look_up(module, name, namespace),
            _ => None,
        }
    }

    fn look_up(&self, module: ModuleId, name: &str, namespace: Namespace) -> Option<Resolution> {
        let key = (module, namespace);
        if let Some(known) = self.lookups.borrow().get(&key).and_then(|names| names.get(name)) {
            return known.clone();
        }
        let remember = |meaning| {
            self.lookups.borrow_mut().entry(key).or_default().insert(name.into(), meaning)
        };
        // An import that leads back here, such as `use gomutex;`, finds nothing.
        remember(None);
        let meaning = self.nested(None, || self.look_up_afresh(module, name, namespace));
        remember(meaning.clone());
        meaning
    }

    fn look_up_afresh(&self, id: ModuleId, name: &str, namespace: Namespace) -> Option<Resolution> {
        let module = self.module(id);
        let meaning = |declaration: &Declaration| match (declaration, namespace) {
            (Declaration::Import(path), _) => Some(self.resolve(id, path, namespace)),
            (Declaration::Module(module), Namespace::Types) => Some(Resolution::Module(*module)),
            (Declaration::Alias(alias), Namespace::Types) => Some(Resolution::Alias(*alias)),
            (Declaration::Type(declared), _) => Some(Resolution::Type(*declared)),
            (Declaration::Static(item), Namespace::Values) => Some(Resolution::Static(*item)),
            (Declaration::Function(function), Namespace::Values) => {
                Some(Resolution::Function(*function))
            }
            (Declaration::Other, _) => Some(Resolution::Other),
            _ => None,
        };
        let meanings = module.declarations.get(name).into_iter().flatten().filter_map(meaning);
        // If `cfg` offers alternatives, such as loom's lock and a real one, the real one is chosen.
        let declared = meanings.min_by_key(|meaning| match meaning {
            Resolution::Foreign(path) if known::lock(path).is_some() || path[0] == "std" => 0,
            Resolution::Foreign(_) => 2,
            Resolution::Other => 3,
            _ => 1,
        });

        let from_glob = |glob: &Vec<String>| {
            // The glob's own first name cannot come from the glob.
            let source =
                (glob.first()? != name).then(|| self.resolve(id, glob, Namespace::Types))?;
            let is_foreign = matches!(source, Resolution::Foreign(_));
            // The contents of another crate's module are unknown, so a glob brings in only known
            // locks.
            self.member(source, name, namespace).filter(|meaning| match meaning {
                Resolution::Foreign(path) if is_foreign => {
                    known::lock(path).is_some_and(|(_, is_guard)| {
                        !is_guard || name.contains("Lock") || name.contains("Mutex")
                    }) || (path[0] == "gomutex" && ["bare", "poison"].contains(&name))
                }
                _ => true,
            })
        };
        let around = || self.look_up(module.parent.filter(|_| module.is_block)?, name, namespace);
        declared
            .or_else(|| {
                module
                    .globs
                    .iter()
                    .filter_map(from_glob)
                    .min_by_key(|meaning| matches!(meaning, Resolution::Foreign(_)))
            })
            .or_else(around)
    }
}
