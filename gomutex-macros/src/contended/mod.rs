//! `#[contended]`. `parse` reads and checks a lock's options; one file for each kind of item
//! checks that item and expands it.

mod function;
mod parse;
mod statics;
mod structs;

use proc_macro2::TokenStream;
use quote::ToTokens;
use syn::{Item, TraitItemFn};

use crate::errors::Errors;

pub(crate) fn expand(options: TokenStream, input: TokenStream) -> TokenStream {
    let mut errors = Errors::default();
    let output = match syn::parse2(input.clone()) {
        Ok(Item::Struct(item)) => structs::expand(options, item, &mut errors),
        Ok(Item::Static(item)) => statics::expand(options, item, &mut errors),
        Ok(Item::Fn(item)) => function::expand(options, &item.sig, input, &mut errors),
        Ok(mut other) => {
            refuse(&other, &mut errors);
            strip_markers(&mut other);
            other.into_token_stream()
        }
        // A body that somebody is still typing may not parse. It is expanded all the same, so that
        // the editor's completions keep working.
        Err(_) => match function::signature(&input) {
            Some(signature) => function::expand(options, &signature, input, &mut errors),
            None => input,
        },
    };
    errors.with(output)
}

fn refuse(item: &Item, errors: &mut Errors) {
    let whole = |kind| {
        format!(
            "`#[contended]` cannot lock parts of {kind}; put the whole value in a marked field of a struct, or in a `Mutex`"
        )
    };
    match item {
        Item::Enum(item) => errors.at(item.enum_token, whole("an enum")),
        Item::Union(item) => errors.at(item.union_token, whole("a union")),
        Item::Trait(item) => errors.at(item.trait_token, "a trait has nothing to lock; put `#[contended]` on its methods that have a body"),
        Item::Impl(item) => errors.at(item.impl_token, "put `#[contended]` on each method, with one `name` if they are to share a lock"),
        Item::Const(item) => errors.at(item.const_token, "each use of a `const` is a fresh copy, so its lock would exclude nobody; make this a `static`"),
        other => match syn::parse2::<TraitItemFn>(other.to_token_stream()) {
            Ok(method) => errors.at(method.sig.ident, "this method has no body to lock; put `#[contended]` on its implementations"),
            Err(_) => errors.at(other, "`#[contended]` goes on a struct, a static or a function"),
        },
    }
}

/// Removes markers from the fields of a refused item, which would each be an error of their own.
fn strip_markers(item: &mut Item) {
    let fields: Vec<_> = match item {
        Item::Enum(item) => {
            item.variants.iter_mut().flat_map(|variant| &mut variant.fields).collect()
        }
        Item::Union(item) => item.fields.named.iter_mut().collect(),
        _ => return,
    };
    for field in fields {
        field.attrs.retain(|attribute| !structs::is_marker(attribute));
    }
}
