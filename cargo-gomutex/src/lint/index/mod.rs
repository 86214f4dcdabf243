//! A package's modules and what is declared in them.

mod resolve;
mod survey;

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::path::{Path, PathBuf};

pub(super) use resolve::{Meaning, Scope, segments};
use syn::ext::IdentExt;
use syn::{ImplItem, Item, UseTree};

pub(super) use self::survey::Survey;
use super::files::Names;
use crate::syntax::Source;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct ModuleId(usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct StructId(usize);

#[derive(Clone)]
enum Declaration<'a> {
    Import(Vec<String>),
    Module(ModuleId),
    Alias(&'a syn::Type),
    Struct(StructId),
    Static(&'a syn::ItemStatic),
    Function(&'a syn::Signature),
    Other,
}

/// A module, or a block that declares items.
#[derive(Default)]
struct Module<'a> {
    parent: Option<ModuleId>,
    /// A block also sees the names around it.
    is_block: bool,
    /// A name may be declared more than once, under different `cfg`s or as a value and a type.
    declarations: HashMap<String, Vec<Declaration<'a>>>,
    globs: Vec<Vec<String>>,
}

pub(super) struct Index<'a> {
    names: &'a Names,
    library: Option<ModuleId>,
    modules: Vec<Module<'a>>,
    /// The items to check, of modules and of blocks.
    contents: Vec<(ModuleId, &'a Source, Vec<&'a Item>)>,
    /// The blocks that declare items, by address.
    blocks: HashMap<*const syn::Block, ModuleId>,
    structs: Vec<(ModuleId, &'a syn::ItemStruct)>,
    /// Methods by name, with the `impl` that each is in.
    methods: HashMap<String, Vec<(ModuleId, &'a syn::ItemImpl, &'a syn::Signature)>>,
    pub(super) survey: Survey,
    lookups: RefCell<HashMap<(ModuleId, String), Option<Meaning<'a>>>>,
    depth: Cell<usize>,
}

impl<'a> Index<'a> {
    pub(super) fn new(sources: &'a [Source], names: &'a Names) -> Self {
        let mut index = Self {
            names,
            library: None,
            // Each file's module has the file's position as its number.
            modules: sources.iter().map(|_| Module::default()).collect(),
            contents: Vec::new(),
            blocks: HashMap::new(),
            structs: Vec::new(),
            methods: HashMap::new(),
            survey: Survey::of(sources),
            lookups: RefCell::default(),
            depth: Cell::new(0),
        };
        let files = sources
            .iter()
            .enumerate()
            .map(|(number, source)| (&*source.path, ModuleId(number)))
            .collect();
        for (number, source) in sources.iter().enumerate() {
            if source.path.ends_with("src/lib.rs") {
                index.library = Some(ModuleId(number));
            }
            let beside = source.path.parent().unwrap_or(&source.path).to_owned();
            let place = Place {
                source,
                files: &files,
                folders: vec![source.path.with_extension(""), beside],
            };
            index.declare(ModuleId(number), source.syntax.items.iter().collect(), &place);
        }
        index
    }

    pub(super) fn modules(&self) -> impl Iterator<Item = (ModuleId, &'a Source, &[&'a Item])> {
        self.contents.iter().map(|(module, source, items)| (*module, *source, &items[..]))
    }

    /// The scope of the items that `block` declares, if it declares any.
    pub(super) fn block_module(&self, block: &syn::Block) -> Option<ModuleId> {
        self.blocks.get(&std::ptr::from_ref(block)).copied()
    }

    fn new_module(&mut self, parent: ModuleId, is_block: bool) -> ModuleId {
        self.modules.push(Module { parent: Some(parent), is_block, ..Module::default() });
        ModuleId(self.modules.len() - 1)
    }

    fn name(&mut self, module: ModuleId, name: &syn::Ident, declaration: Declaration<'a>) {
        self.modules[module.0]
            .declarations
            .entry(name.unraw().to_string())
            .or_default()
            .push(declaration);
    }

    fn declare(&mut self, module: ModuleId, items: Vec<&'a Item>, place: &Place<'a, '_>) {
        for &item in &items {
            match item {
                Item::Use(import) => self.import(
                    module,
                    &import.tree,
                    Vec::from_iter(import.leading_colon.map(|_| String::new())),
                ),
                Item::ExternCrate(item) => {
                    let name = item.rename.as_ref().map_or(&item.ident, |(_, name)| name);
                    self.name(
                        module,
                        name,
                        Declaration::Import(vec![String::new(), item.ident.to_string()]),
                    );
                }
                Item::Mod(item) => self.submodule(module, item, place),
                Item::Type(item) => self.name(module, &item.ident, Declaration::Alias(&item.ty)),
                Item::Static(item) => self.name(module, &item.ident, Declaration::Static(item)),
                Item::Fn(item) => {
                    self.name(module, &item.sig.ident, Declaration::Function(&item.sig))
                }
                Item::Struct(item) => {
                    self.structs.push((module, item));
                    self.name(
                        module,
                        &item.ident,
                        Declaration::Struct(StructId(self.structs.len() - 1)),
                    );
                }
                Item::Impl(block) => {
                    for member in &block.items {
                        if let ImplItem::Fn(method) = member {
                            self.methods.entry(method.sig.ident.to_string()).or_default().push((
                                module,
                                block,
                                &method.sig,
                            ));
                        }
                    }
                }
                Item::Enum(syn::ItemEnum { ident, .. })
                | Item::Union(syn::ItemUnion { ident, .. })
                | Item::Trait(syn::ItemTrait { ident, .. })
                | Item::Const(syn::ItemConst { ident, .. }) => {
                    self.name(module, ident, Declaration::Other)
                }
                _ => {}
            }
            if !matches!(item, Item::Mod(_)) {
                syn::visit::visit_item(&mut Blocks { index: self, module, place }, item);
            }
        }
        self.contents.push((module, place.source, items));
    }

    /// A path that starts with an empty segment starts with `::`.
    fn import(&mut self, module: ModuleId, tree: &UseTree, mut path: Vec<String>) {
        let (target, name) = match tree {
            UseTree::Path(step) => {
                path.push(step.ident.unraw().to_string());
                return self.import(module, &step.tree, path);
            }
            UseTree::Group(group) => {
                return group.items.iter().for_each(|tree| self.import(module, tree, path.clone()));
            }
            UseTree::Glob(_) => return self.modules[module.0].globs.push(path),
            UseTree::Name(leaf) => (&leaf.ident, None),
            UseTree::Rename(leaf) => (&leaf.ident, Some(leaf.rename.unraw().to_string())),
        };
        if target != "self" {
            path.push(target.unraw().to_string());
        }
        if let Some(name) = name.or(path.last().cloned()) {
            self.modules[module.0]
                .declarations
                .entry(name)
                .or_default()
                .push(Declaration::Import(path));
        }
    }

    fn submodule(&mut self, parent: ModuleId, item: &'a syn::ItemMod, place: &Place<'a, '_>) {
        let name = item.ident.unraw().to_string();
        let module = if let Some((_, items)) = &item.content {
            let module = self.new_module(parent, false);
            let folders = place.folders.iter().map(|folder| folder.join(&name)).collect();
            self.declare(module, items.iter().collect(), &Place { folders, ..*place });
            Some(module)
        } else {
            let given = item.attrs.iter().find_map(|attribute| {
                match &attribute.meta.require_name_value().ok()?.value {
                    syn::Expr::Lit(syn::ExprLit { lit: syn::Lit::Str(path), .. })
                        if attribute.path().is_ident("path") =>
                    {
                        Some(path.value())
                    }
                    _ => None,
                }
            });
            let names = given
                .map_or(vec![format!("{name}.rs"), format!("{name}/mod.rs")], |path| vec![path]);
            let mut paths =
                place.folders.iter().flat_map(|folder| names.iter().map(|name| folder.join(name)));
            let module = paths
                .find_map(|path| place.files.get(&*path.canonicalize().unwrap_or(path)).copied());
            // A file that includes its own ancestor would make `crate` a circle.
            module.filter(|module| self.ancestors(parent).all(|ancestor| ancestor != *module))
        };
        if let Some(module) = module {
            self.modules[module.0].parent.get_or_insert(parent);
        }
        self.name(parent, &item.ident, module.map_or(Declaration::Other, Declaration::Module));
    }

    fn ancestors(&self, module: ModuleId) -> impl Iterator<Item = ModuleId> {
        std::iter::successors(Some(module), |module| self.modules[module.0].parent)
    }
}

/// Where a module's code is, and where its submodules' files may be.
struct Place<'a, 'f> {
    source: &'a Source,
    files: &'f HashMap<&'a Path, ModuleId>,
    folders: Vec<PathBuf>,
}

/// Finds the blocks in an item that declare items of their own.
struct Blocks<'a, 'i> {
    index: &'i mut Index<'a>,
    module: ModuleId,
    place: &'i Place<'a, 'i>,
}

impl<'a> syn::visit::Visit<'a> for Blocks<'a, '_> {
    fn visit_item(&mut self, _: &'a Item) {}

    fn visit_block(&mut self, block: &'a syn::Block) {
        let outer = self.module;
        let items: Vec<_> = block
            .stmts
            .iter()
            .filter_map(
                |statement| if let syn::Stmt::Item(item) = statement { Some(item) } else { None },
            )
            .collect();
        if !items.is_empty() {
            self.module = self.index.new_module(outer, true);
            self.index.blocks.insert(block, self.module);
            self.index.declare(self.module, items, self.place);
        }
        syn::visit::visit_block(self, block);
        self.module = outer;
    }
}
