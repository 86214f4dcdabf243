//! What one package declares. It has no syntax trees in it, so other threads may read it.

use std::collections::HashMap;
use std::sync::OnceLock;

use super::written::{Contended, Written};
use crate::ids::{AliasId, FunctionId, ModuleId, StaticId, TypeId};
use crate::types::Lock;

#[derive(Clone)]
pub(super) enum Declaration {
    Import(Vec<String>),
    Module(ModuleId),
    Alias(AliasId),
    Type(TypeId),
    Static(StaticId),
    Function(FunctionId),
    Other,
}

/// A module, or a block that declares items.
#[derive(Default)]
pub(super) struct Module {
    pub(super) parent: Option<ModuleId>,
    /// A block also sees the names around it.
    pub(super) is_block: bool,
    /// Whether the module is test code.
    pub(super) is_test: bool,
    /// A name may be declared more than once, under different `cfg`s or as a value and a type.
    pub(super) declarations: HashMap<String, Vec<Declaration>>,
    pub(super) globs: Vec<Vec<String>>,
}

pub(super) struct Alias {
    pub(super) module: ModuleId,
    pub(super) parameters: Vec<String>,
    pub(super) ty: Written,
}

/// A field or a static.
pub(crate) struct FieldOrStatic {
    pub(crate) name: String,
    pub(super) module: ModuleId,
    pub(super) ty: Written,
    pub(super) contended: Option<Contended>,
    pub(super) is_handover: bool,
}

/// A struct, an enum or a trait.
pub(crate) struct Type {
    pub(crate) name: String,
    pub(super) parameters: Vec<String>,
    /// A variant's fields are called `Variant.0` or `Variant.name`.
    pub(super) fields: HashMap<String, FieldOrStatic>,
    pub(crate) derives_clone: bool,
    /// A trait's methods that have bodies.
    pub(super) defaults: HashMap<String, FunctionId>,
}

pub(super) struct Impl {
    pub(super) module: ModuleId,
    pub(super) parameters: Vec<String>,
    pub(super) this: Written,
    pub(super) of_trait: Option<Vec<String>>,
    /// The block's associated type `Target`, which an `impl Deref` has.
    pub(super) target: Option<Written>,
    pub(super) methods: Vec<FunctionId>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Receiver {
    None,
    Value,
    Shared,
    Exclusive,
}

pub(crate) struct Function {
    pub(crate) name: String,
    pub(crate) module: ModuleId,
    /// The index of the `impl` block that the function is in, if any.
    pub(super) within: Option<usize>,
    pub(super) parameters: Vec<String>,
    pub(super) result: Written,
    pub(crate) receiver: Receiver,
    pub(crate) is_async: bool,
    pub(crate) is_public: bool,
}

/// What methods can be declared on.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Owner {
    Type(TypeId),
    Lock(Lock),
}

/// Methods by their owner and name, each with whether it is a trait's.
pub(super) type Methods = HashMap<Owner, HashMap<String, Vec<(FunctionId, bool)>>>;

#[derive(Default)]
pub(crate) struct Declared {
    pub(super) library: Option<ModuleId>,
    pub(super) modules: Vec<Module>,
    pub(super) aliases: Vec<Alias>,
    pub(super) types: Vec<Type>,
    pub(super) statics: Vec<FieldOrStatic>,
    pub(super) impls: Vec<Impl>,
    pub(super) functions: Vec<Function>,
    /// Filled in once names can be resolved.
    pub(super) methods: OnceLock<Methods>,
}
