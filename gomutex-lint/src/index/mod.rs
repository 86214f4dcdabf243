//! What the packages declare, and what names and types mean.
//!
//! `gather` collects a package's declarations in the types of `declared`. `resolve` follows names
//! through them, and `typing` works out types.

mod declared;
mod gather;
mod resolve;
mod survey;
mod typing;
mod written;

pub(super) use declared::{Declared, Receiver};
pub(super) use gather::{Body, Trees, gather};
pub(super) use resolve::{Index, Namespace, Resolution};
pub(super) use typing::Scope;
pub(super) use written::{Contended, is_named, parameters, segments};
