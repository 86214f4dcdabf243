//! Ids for what the packages declare, and spans in their files. Both outlive the syntax trees.

use std::ops::Range;

/// An index into one of a package's lists. `KIND` makes the ids of different lists different types.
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

/// A range of bytes in a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct FileSpan {
    pub(super) file: FileId,
    start: usize,
    end: usize,
}

impl FileSpan {
    pub(super) fn new(file: FileId, span: proc_macro2::Span) -> Self {
        let Range { start, end } = span.byte_range();
        Self { file, start, end }
    }

    pub(super) fn bytes(self) -> Range<usize> {
        self.start..self.end
    }
}
