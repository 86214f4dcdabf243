//! Expands a static: its type becomes a lock, built at compile time.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote};
use syn::ext::IdentExt;
use syn::{ItemStatic, StaticMutability};

use super::parse::{self, Lock, Shards};
use crate::errors::Errors;
use crate::options::default_crate;

pub(super) fn expand(options: TokenStream, item: ItemStatic, errors: &mut Errors) -> TokenStream {
    let lock = Lock::parse_for_data(options, &default_crate(), errors);
    if parse::refuse_lock_type(&item.ty, errors) {
        return item.into_token_stream();
    }
    if let StaticMutability::Mut(keyword) = item.mutability {
        errors.at(keyword, "the lock makes this static mutable, and safely so; remove `mut`");
    }
    let ItemStatic { attrs, vis, ident, ty, expr, .. } = &item;
    let (ty, value) = lock_and_value(&lock, &lock.name_or(&ident.unraw().to_string()), ty, expr);
    quote!(#(#attrs)* #vis static #ident: #ty = #value;)
}

/// The type of a lock around `data`, and a constant expression for one that holds `value`.
pub(super) fn lock_and_value(
    lock: &Lock,
    name: &TokenStream,
    data: impl ToTokens,
    value: impl ToTokens,
) -> (TokenStream, TokenStream) {
    let (krate, one) = (&lock.krate, lock.around(&data));
    let private = quote!(#krate::contended::__private);
    let (capacity, used) = match &lock.shards {
        None => return (one.clone(), quote!(<#one>::named(#name, #value))),
        Some((_, Shards::Auto)) => {
            (quote!(#private::AUTO_CAPACITY), quote!(#private::auto_prefix(&__GOMUTEX_SHARDS)))
        }
        Some((_, Shards::Count(count))) => (lock.checked(count), quote!(&__GOMUTEX_SHARDS)),
    };
    let shards = if lock.rw.is_some() { quote!(rwlock_shards) } else { quote!(mutex_shards) };
    let value = quote! {
        #private::from_static(|_| {
            static __GOMUTEX_SHARDS: [#private::Shard<#one>; #capacity] =
                #private::#shards(#name, [const { #value }; #capacity]);
            #used
        })
    };
    (quote!(#krate::Sharded<#one>), value)
}
