//! What the packages declare, and what names and types mean.
//!
//! `gather` makes a package's `declared`. `resolve` follows names through those, and `typing` types.

mod declared;
mod gather;
mod resolve;
mod survey;
mod typing;
mod written;

pub(super) use declared::{Declared, Receiver};
pub(super) use gather::{Body, Trees, gather};
pub(super) use resolve::{Index, Meaning, Namespace};
pub(super) use typing::Scope;
pub(super) use written::{Contended, is_named, parameters, segments};
