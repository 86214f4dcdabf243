//! Goes through a package's syntax trees, and notes what they declare.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use syn::ext::IdentExt;
use syn::{Attribute, Block, Fields, ImplItem, Item, ReceiverKind, Signature, TraitItem, UseTree};

use super::declared::{
    Alias, Declaration, Declared, FieldOrStatic, Function, Impl, Module, Receiver, Type,
};
use super::survey::Survey;
use super::written::{self, Contended, Written};
use crate::ids::{FileId, FunctionId, Id, ModuleId, TypeId};
use crate::syntax::Source;

/// A function's syntax.
pub(crate) struct Body<'a> {
    pub(crate) file: FileId,
    pub(crate) attributes: &'a [Attribute],
    pub(crate) signature: &'a Signature,
    pub(crate) block: &'a Block,
}

/// The parts of a package's index that stay on the thread which parsed it.
#[derive(Default)]
pub(crate) struct Trees<'a> {
    /// Each function's syntax, by the function's index.
    pub(crate) bodies: Vec<Body<'a>>,
    /// The items of modules and of blocks.
    pub(crate) contents: Vec<(ModuleId, FileId, Vec<&'a Item>)>,
    /// The blocks that declare items, by address.
    pub(crate) blocks: HashMap<*const Block, ModuleId>,
    pub(crate) survey: Survey,
}

/// Collects a package's declarations. `root` is the package's folder, and `library` the path of its
/// library's root file within that.
pub(crate) fn gather<'a>(
    package: usize,
    sources: &'a [Source],
    root: &Path,
    library: &Path,
) -> (Declared, Trees<'a>) {
    let trees = Trees { survey: Survey::of(sources), ..Trees::default() };
    let mut gatherer = Gatherer { package, declared: Declared::default(), trees };
    // Each file's module has the file's position as its number.
    gatherer.declared.modules.resize_with(sources.len(), Module::default);
    let files = sources.iter().enumerate();
    let files: HashMap<_, _> =
        files.map(|(index, source)| (&*source.path, Id { package, index })).collect();
    gatherer.declared.library = files.get(&*root.join(library)).copied();
    for (index, source) in sources.iter().enumerate() {
        let is_in_folder =
            source.path.strip_prefix(root).is_ok_and(|path| path.starts_with("tests"));
        gatherer.declared.modules[index].is_test |=
            is_in_folder || written::lists(&source.syntax.attrs, "cfg", "test");
        let beside = source.path.parent().unwrap_or(&source.path).to_owned();
        let folders = vec![source.path.with_extension(""), beside];
        let location = ModuleFiles { file: Id { package, index }, files: &files, folders };
        gatherer.declare(Id { package, index }, source.syntax.items.iter().collect(), &location);
    }
    (gatherer.declared, gatherer.trees)
}

struct Gatherer<'a> {
    package: usize,
    declared: Declared,
    trees: Trees<'a>,
}

/// Where a module's code is, and where its submodules' files may be.
struct ModuleFiles<'f> {
    file: FileId,
    files: &'f HashMap<&'f Path, ModuleId>,
    folders: Vec<PathBuf>,
}

fn add<T, const KIND: char>(package: usize, list: &mut Vec<T>, entry: T) -> Id<KIND> {
    list.push(entry);
    Id { package, index: list.len() - 1 }
}

impl<'a> Gatherer<'a> {
    fn new_module(&mut self, parent: ModuleId, is_block: bool) -> ModuleId {
        let module = Module { parent: Some(parent), is_block, ..Module::default() };
        add(self.package, &mut self.declared.modules, module)
    }

    fn declare(&mut self, module: ModuleId, items: Vec<&'a Item>, location: &ModuleFiles<'_>) {
        for &item in &items {
            if let Some((name, declaration)) = self.declaration(module, item, location) {
                let declarations = &mut self.declared.modules[module.index].declarations;
                declarations.entry(name.unraw().to_string()).or_default().push(declaration);
            }
            if !matches!(item, Item::Mod(_)) {
                syn::visit::visit_item(&mut Blocks { gatherer: self, module, location }, item);
            }
        }
        self.trees.contents.push((module, location.file, items));
    }

    fn declaration(
        &mut self,
        module: ModuleId,
        item: &'a Item,
        location: &ModuleFiles<'_>,
    ) -> Option<(&'a syn::Ident, Declaration)> {
        let body = |attributes, signature, block| Body {
            file: location.file,
            attributes,
            signature,
            block,
        };
        Some(match item {
            Item::Use(import) => {
                let root = Vec::from_iter(import.leading_colon.map(|_| String::new()));
                self.import(module, &import.tree, root);
                return None;
            }
            Item::ExternCrate(item) => (
                item.rename.as_ref().map_or(&item.ident, |(_, name)| name),
                Declaration::Import(vec![String::new(), item.ident.to_string()]),
            ),
            Item::Mod(item) => (&item.ident, self.submodule(module, item, location)),
            Item::Type(item) => {
                let parameters = written::parameters(&item.generics);
                let alias = Alias { module, parameters, ty: (&*item.ty).into() };
                (
                    &item.ident,
                    Declaration::Alias(add(self.package, &mut self.declared.aliases, alias)),
                )
            }
            Item::Static(item) => {
                let mut datum = self.datum(module, item.ident.to_string(), &item.ty, &item.attrs);
                datum.is_handover = Survey::is_handover(&item.expr);
                (
                    &item.ident,
                    Declaration::Static(add(self.package, &mut self.declared.statics, datum)),
                )
            }
            Item::Fn(item) => {
                let is_public = matches!(item.vis, syn::Visibility::Public(_));
                let id = self.function(
                    module,
                    None,
                    is_public,
                    body(&item.attrs, &item.sig, &item.block),
                );
                (&item.sig.ident, Declaration::Function(id))
            }
            Item::Struct(item) => {
                let id = self.new_type(&item.ident, &item.generics, &item.attrs);
                self.fields(module, id, "", &item.fields);
                (&item.ident, Declaration::Type(id))
            }
            Item::Enum(item) => {
                let id = self.new_type(&item.ident, &item.generics, &item.attrs);
                for variant in &item.variants {
                    self.fields(module, id, &format!("{}.", variant.ident), &variant.fields);
                }
                (&item.ident, Declaration::Type(id))
            }
            Item::Trait(item) => {
                let id = self.new_type(&item.ident, &item.generics, &[]);
                for member in &item.items {
                    if let TraitItem::Fn(syn::TraitItemFn {
                        attrs,
                        sig,
                        default: Some(block),
                        ..
                    }) = member
                    {
                        let function = self.function(module, None, true, body(attrs, sig, block));
                        self.declared.types[id.index]
                            .defaults
                            .insert(sig.ident.to_string(), function);
                    }
                }
                (&item.ident, Declaration::Type(id))
            }
            Item::Impl(block) => {
                let (within, mut methods) = (Some(self.declared.impls.len()), Vec::new());
                for member in &block.items {
                    if let ImplItem::Fn(one) = member {
                        let is_public =
                            block.trait_.is_some() || matches!(one.vis, syn::Visibility::Public(_));
                        methods.push(self.function(
                            module,
                            within,
                            is_public,
                            body(&one.attrs, &one.sig, &one.block),
                        ));
                    }
                }
                self.declared.impls.push(Impl {
                    module,
                    parameters: written::parameters(&block.generics),
                    this: (&*block.self_ty).into(),
                    of_trait: block.trait_.as_ref().map(|of_trait| written::segments(&of_trait.0)),
                    target: block.items.iter().find_map(|member| match member {
                        ImplItem::Type(associated) if associated.ident == "Target" => {
                            Some((&associated.ty).into())
                        }
                        _ => None,
                    }),
                    methods,
                });
                return None;
            }
            Item::Union(syn::ItemUnion { ident, .. })
            | Item::Const(syn::ItemConst { ident, .. }) => (ident, Declaration::Other),
            _ => return None,
        })
    }

    fn datum(
        &self,
        module: ModuleId,
        name: String,
        ty: &syn::Type,
        attributes: &[Attribute],
    ) -> FieldOrStatic {
        let is_handover = self.trees.survey.handover_fields.contains(&name);
        FieldOrStatic {
            name,
            module,
            ty: ty.into(),
            contended: Contended::among(attributes),
            is_handover,
        }
    }

    fn new_type(
        &mut self,
        name: &syn::Ident,
        generics: &syn::Generics,
        attributes: &[Attribute],
    ) -> TypeId {
        let declared = Type {
            name: name.to_string(),
            parameters: written::parameters(generics),
            fields: HashMap::new(),
            derives_clone: written::lists(attributes, "derive", "Clone"),
            defaults: HashMap::new(),
        };
        add(self.package, &mut self.declared.types, declared)
    }

    fn fields(&mut self, module: ModuleId, owner: TypeId, prefix: &str, fields: &Fields) {
        for (position, field) in fields.iter().enumerate() {
            let name = field.ident.as_ref().map_or(position.to_string(), ToString::to_string);
            let datum = self.datum(module, format!("{prefix}{name}"), &field.ty, &field.attrs);
            self.declared.types[owner.index].fields.insert(datum.name.clone(), datum);
        }
    }

    fn function(
        &mut self,
        module: ModuleId,
        within: Option<usize>,
        is_public: bool,
        body: Body<'a>,
    ) -> FunctionId {
        let signature = body.signature;
        let function = Function {
            name: signature.ident.unraw().to_string(),
            module,
            within,
            parameters: written::parameters(&signature.generics),
            result: match &signature.output {
                syn::ReturnType::Type(_, ty) => (&**ty).into(),
                syn::ReturnType::Default => Written::Other,
            },
            receiver: match signature.receiver().map(|receiver| &receiver.kind) {
                None => Receiver::None,
                Some(ReceiverKind::Value) => Receiver::Value,
                Some(ReceiverKind::Reference(_, _, Some(_))) => Receiver::Exclusive,
                Some(_) => Receiver::Shared,
            },
            is_async: signature.asyncness.is_some(),
            is_public,
        };
        self.trees.bodies.push(body);
        add(self.package, &mut self.declared.functions, function)
    }

    /// Declares the names that a `use` brings in. A leading `::` is an empty first segment of
    /// `path`.
    fn import(&mut self, module: ModuleId, tree: &UseTree, mut path: Vec<String>) {
        let (target, name) = match tree {
            UseTree::Path(step) => {
                path.push(step.ident.unraw().to_string());
                return self.import(module, &step.tree, path);
            }
            UseTree::Group(group) => {
                return group.items.iter().for_each(|tree| self.import(module, tree, path.clone()));
            }
            UseTree::Glob(_) => return self.declared.modules[module.index].globs.push(path),
            UseTree::Name(leaf) => (&leaf.ident, None),
            UseTree::Rename(leaf) => (&leaf.ident, Some(leaf.rename.unraw().to_string())),
        };
        if target != "self" {
            path.push(target.unraw().to_string());
        }
        if let Some(name) = name.or(path.last().cloned()) {
            self.declared.modules[module.index]
                .declarations
                .entry(name)
                .or_default()
                .push(Declaration::Import(path));
        }
    }

    fn submodule(
        &mut self,
        parent: ModuleId,
        item: &'a syn::ItemMod,
        location: &ModuleFiles<'_>,
    ) -> Declaration {
        let name = item.ident.unraw().to_string();
        let module = if let Some((_, items)) = &item.content {
            let module = self.new_module(parent, false);
            let folders = location.folders.iter().map(|folder| folder.join(&name)).collect();
            self.declare(module, items.iter().collect(), &ModuleFiles { folders, ..*location });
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
            let mut paths = location
                .folders
                .iter()
                .flat_map(|folder| names.iter().map(|name| folder.join(name)));
            let module = paths.find_map(|path| {
                location.files.get(&*path.canonicalize().unwrap_or(path)).copied()
            });
            // A file that includes its own ancestor would make the tree of modules a cycle.
            let modules = &self.declared.modules;
            let mut ancestors =
                std::iter::successors(Some(parent), |one| modules[one.index].parent);
            module.filter(|module| ancestors.all(|ancestor| ancestor != *module))
        };
        let Some(id) = module else { return Declaration::Other };
        let module = &mut self.declared.modules[id.index];
        module.parent.get_or_insert(parent);
        module.is_test |= name == "tests" || written::lists(&item.attrs, "cfg", "test");
        Declaration::Module(id)
    }
}

/// Finds the blocks in an item that declare items of their own.
struct Blocks<'a, 'i> {
    gatherer: &'i mut Gatherer<'a>,
    module: ModuleId,
    location: &'i ModuleFiles<'i>,
}

impl<'a> syn::visit::Visit<'a> for Blocks<'a, '_> {
    fn visit_item(&mut self, _: &'a Item) {}

    fn visit_block(&mut self, block: &'a Block) {
        let outer = self.module;
        let items = Vec::from_iter(block.stmts.iter().filter_map(|statement| match statement {
            syn::Stmt::Item(item) => Some(item),
            _ => None,
        }));
        if !items.is_empty() {
            self.module = self.gatherer.new_module(outer, true);
            self.gatherer.trees.blocks.insert(block, self.module);
            self.gatherer.declare(self.module, items, self.location);
        }
        syn::visit::visit_block(self, block);
        self.module = outer;
    }
}
