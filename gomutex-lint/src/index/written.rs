//! Types and paths as they are written, without their syntax trees.

use syn::ext::IdentExt;
use syn::{Attribute, GenericArgument, PathArguments, Type};

#[derive(Clone, Default)]
pub(crate) enum Written {
    #[default]
    Other,
    Reference(Box<Written>),
    Pointer(Box<Written>),
    Array(Box<Written>),
    Tuple(Vec<Written>),
    /// A path, with its type arguments.
    Path(Vec<String>, Vec<Written>),
}

impl From<&Type> for Written {
    fn from(ty: &Type) -> Self {
        let inner = |ty: &Type| Box::new(ty.into());
        match ty {
            Type::Reference(reference) => Self::Reference(inner(&reference.elem)),
            Type::Ptr(pointer) => Self::Pointer(inner(&pointer.elem)),
            Type::Array(syn::TypeArray { elem, .. }) | Type::Slice(syn::TypeSlice { elem, .. }) => {
                Self::Array(inner(elem))
            }
            Type::Paren(parenthesised) => (&*parenthesised.elem).into(),
            Type::Tuple(tuple) => Self::Tuple(tuple.elems.iter().map(Into::into).collect()),
            Type::Path(syn::TypePath { qself: None, path, .. }) => {
                let arguments = match path.segments.last().map(|last| &last.arguments) {
                    Some(PathArguments::AngleBracketed(list)) => list.args.iter().collect(),
                    _ => Vec::new(),
                };
                let types = arguments.into_iter().filter_map(|argument| match argument {
                    GenericArgument::Type(ty) => Some(ty.into()),
                    _ => None,
                });
                Self::Path(segments(path), types.collect())
            }
            _ => Self::Other,
        }
    }
}

/// A path's segments. A leading `::` becomes an empty first segment.
pub(crate) fn segments(path: &syn::Path) -> Vec<String> {
    let names = path.segments.iter().map(|segment| segment.ident.unraw().to_string());
    path.leading_colon.map(|_| String::new()).into_iter().chain(names).collect()
}

pub(crate) fn parameters(generics: &syn::Generics) -> Vec<String> {
    generics.type_params().map(|parameter| parameter.ident.to_string()).collect()
}

/// The options of `#[contended]`.
#[derive(Clone)]
pub(crate) struct Contended {
    pub(crate) is_sharded: bool,
    pub(crate) name: Option<String>,
}

impl Contended {
    pub(crate) fn among(attributes: &[Attribute]) -> Option<Self> {
        let marker = attributes.iter().find(|attribute| is_named(attribute, "contended"))?;
        let options = marker.meta.require_list().into_iter().flat_map(|list| list.tokens.clone());
        let words = Vec::from_iter(options.map(|token| token.to_string()));
        let name = words.split(|word| word == ",").find_map(|option| match option {
            [key, _, value @ ..] if key == "name" => Some(value.concat()),
            _ => None,
        });
        Some(Self { is_sharded: words.iter().any(|word| word == "shards"), name })
    }
}

pub(crate) fn is_named(attribute: &Attribute, name: &str) -> bool {
    attribute.path().segments.last().is_some_and(|last| last.ident == name)
}

/// Whether an attribute such as `#[derive(…)]` has `word` in its list.
pub(crate) fn lists(attributes: &[Attribute], name: &str, word: &str) -> bool {
    let named = attributes.iter().filter(|attribute| is_named(attribute, name));
    let mut tokens =
        named.filter_map(|one| one.meta.require_list().ok()).flat_map(|list| list.tokens.clone());
    tokens.any(|token| matches!(token, proc_macro2::TokenTree::Ident(ident) if ident == word))
}
