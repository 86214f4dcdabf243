//! Numbers for what the packages declare, and for places in their files. They outlive syntax trees.

use std::ops::Range;

/// `KIND` keeps the kinds of number apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct Id<const KIND: char> {
    pub(super) package: usize,
    pub(super) index: usize,
}

pub(super) type FileId = Id<'p'>;
pub(super) type ModuleId = Id<'m'>;
/// A struct, an enum or a trait.
pub(super) type TypeId = Id<'t'>;
pub(super) type AliasId = Id<'a'>;
pub(super) type StaticId = Id<'s'>;
pub(super) type FunctionId = Id<'f'>;

/// Some bytes of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct Spot {
    pub(super) file: FileId,
    start: usize,
    end: usize,
}

impl Spot {
    pub(super) fn new(file: FileId, span: proc_macro2::Span) -> Self {
        let Range { start, end } = span.byte_range();
        Self { file, start, end }
    }

    pub(super) fn bytes(self) -> Range<usize> {
        self.start..self.end
    }
}
