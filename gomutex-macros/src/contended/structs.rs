//! Expands a struct: each marked field's type becomes a lock that carries its name.

use proc_macro2::TokenStream;
use quote::{ToTokens, format_ident, quote};
use syn::ext::IdentExt;
use syn::punctuated::Punctuated;
use syn::{Attribute, Field, ItemStruct, Meta, Path, Token, Type};

use super::parse::{self, KNOWN, Lock, Shards};
use crate::errors::Errors;
use crate::options::{Options, default_crate};

pub(super) fn is_marker(attribute: &Attribute) -> bool {
    attribute.path().segments.last().is_some_and(|segment| segment.ident == "contended")
}

pub(super) fn expand(
    options: TokenStream,
    mut item: ItemStruct,
    errors: &mut Errors,
) -> TokenStream {
    let mut options = Options::parse(options, KNOWN, errors);
    let krate = options.take_crate(errors).unwrap_or_else(default_crate);
    options.refuse_rest(errors, |option| {
        format!("`{option}` belongs on a field; move it to that field's `#[contended(…)]`")
    });

    let owner = item.ident.unraw();
    let names = format_ident!("__{}LockNames", owner.to_string().replace('_', "X"));
    let mut name_impls = Vec::new();
    let mut has_marker = false;
    let mut fields = Vec::new();
    for (position, field) in item.fields.iter().enumerate() {
        let default_name =
            field.ident.as_ref().map_or(position.to_string(), |ident| ident.unraw().to_string());
        for (mut field, options) in split_by_condition(field.clone(), errors) {
            has_marker |= options.is_some();
            let lock = options.map(|options| Lock::parse_for_data(options, &krate, errors));
            if let Some(lock) = lock.filter(|_| !parse::refuse_lock_type(&field.ty, errors)) {
                let (index, name, krate) = (
                    name_impls.len(),
                    lock.name_or(&format!("{owner}.{default_name}")),
                    &lock.krate,
                );
                let conditions =
                    field.attrs.iter().filter(|attribute| attribute.path().is_ident("cfg"));
                name_impls.push(quote! {
                    #(#conditions)*
                    impl #krate::contended::FieldName<#index> for #names {
                        const NAME: &'static ::core::primitive::str = #name;
                    }
                });
                field.ty = field_type(&lock, &field.ty, &names, index);
            }
            fields.push(field);
        }
    }
    match &mut item.fields {
        syn::Fields::Named(named) => named.named = fields.into_iter().collect(),
        syn::Fields::Unnamed(unnamed) => unnamed.unnamed = fields.into_iter().collect(),
        syn::Fields::Unit => {}
    }

    if !has_marker && errors.is_empty() {
        errors.at(
            &item.ident,
            "no field is marked; put `#[contended]` on each field that needs a lock",
        );
    }
    if name_impls.is_empty() {
        return item.into_token_stream();
    }
    refuse_copying_derives(&mut item.attrs, errors);
    let visibility = &item.vis;
    quote! {
        #item

        #[doc(hidden)]
        #[derive(::core::clone::Clone, ::core::marker::Copy, ::core::fmt::Debug)]
        #visibility enum #names {}

        #(#name_impls)*
    }
}

fn field_type(lock: &Lock, data: &Type, names: &syn::Ident, index: usize) -> Type {
    let (krate, inner) = (&lock.krate, lock.around(data));
    let count = match &lock.shards {
        None => return syn::parse_quote!(#krate::contended::Field<#inner, #names, #index>),
        Some((_, Shards::Auto)) => quote!(#krate::contended::AutoShards),
        // The count may be a const parameter of the struct, which Rust allows in a type only on its
        // own. So its range is checked where it is used.
        Some((_, Shards::Count(count))) => quote!(#krate::contended::Shards<{ #count }>),
    };
    syn::parse_quote!(#krate::contended::ShardedField<#inner, #names, #index, #count>)
}

/// Takes the marker off a field, and returns the field with the marker's options.
///
/// Attribute macros run before `cfg_attr` on fields is resolved. So a field with a marker inside one
/// becomes two, under opposite `cfg`s.
fn split_by_condition(mut field: Field, errors: &mut Errors) -> Vec<(Field, Option<TokenStream>)> {
    for position in 0..field.attrs.len() {
        let Some((condition, inner)) = conditional(&field.attrs[position]) else { continue };
        if !inner.iter().any(contains_marker) {
            continue;
        }
        let (mut on, mut off) = (field.clone(), field);
        on.attrs.splice(
            position..=position,
            [syn::parse_quote!(#[cfg(#condition)])].into_iter().chain(inner),
        );
        off.attrs[position] = syn::parse_quote!(#[cfg(not(#condition))]);
        return [on, off].into_iter().flat_map(|field| split_by_condition(field, errors)).collect();
    }

    let mut markers = field
        .attrs
        .extract_if(.., |attribute| is_marker(attribute))
        .collect::<Vec<_>>()
        .into_iter();
    let options = markers.next().map(|marker| match marker.meta {
        Meta::Path(_) => TokenStream::new(),
        Meta::List(list) => list.tokens,
        Meta::NameValue(pair) => {
            errors.at(
                pair,
                "options go in parentheses, as in `#[contended(name = \"cache.entries\")]`",
            );
            TokenStream::new()
        }
    });
    // Two conditional markers may well exclude each other, so the error is conditional too.
    if let Some(second) = markers.next() {
        let message = "this field is marked twice; put all its options in one `#[contended(…)]`";
        if field.attrs.iter().any(|attribute| attribute.path().is_ident("cfg")) {
            field.ty =
                Type::Verbatim(syn::Error::new_spanned(second, message).into_compile_error());
            return vec![(field, None)];
        }
        errors.at(second, message);
    }
    vec![(field, options)]
}

fn contains_marker(attribute: &Attribute) -> bool {
    is_marker(attribute)
        || conditional(attribute).is_some_and(|(_, inner)| inner.iter().any(contains_marker))
}

/// The condition and the attributes of a `cfg_attr`.
fn conditional(attribute: &Attribute) -> Option<(TokenStream, Vec<Attribute>)> {
    let list = attribute.meta.require_list().ok().filter(|list| list.path.is_ident("cfg_attr"))?;
    let mut tokens = list.tokens.clone().into_iter();
    let is_comma =
        |token: &_| matches!(token, proc_macro2::TokenTree::Punct(punct) if punct.as_char() == ',');
    let condition = tokens.by_ref().take_while(|token| !is_comma(token)).collect();
    let inner = syn::parse::Parser::parse2(
        Punctuated::<Meta, Token![,]>::parse_terminated,
        tokens.collect(),
    )
    .ok()?;
    Some((condition, inner.into_iter().map(|meta| syn::parse_quote!(#[#meta])).collect()))
}

/// Reports `Clone` and `Copy` once, and removes them so that the compiler has nothing to add.
fn refuse_copying_derives(attributes: &mut [Attribute], errors: &mut Errors) {
    let mut copying = Vec::new();
    for attribute in attributes.iter_mut().filter(|attribute| attribute.path().is_ident("derive")) {
        let Ok(derives) =
            attribute.parse_args_with(Punctuated::<Path, Token![,]>::parse_terminated)
        else {
            continue;
        };
        let copies = |path: &Path| {
            path.segments.last().is_some_and(|last| last.ident == "Clone" || last.ident == "Copy")
        };
        let (refused, kept): (Vec<_>, Vec<_>) = derives.into_iter().partition(copies);
        if !refused.is_empty() {
            *attribute = syn::parse_quote!(#[derive(#(#kept),*)]);
            copying.extend(refused);
        }
    }
    if let Some(derive) = copying.first() {
        errors.at(derive, "this would copy a lock, and two copies exclude nobody; remove it and share the struct through an `Arc`");
    }
}
