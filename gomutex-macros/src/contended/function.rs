//! Expands a function: a guard goes before its body, whose tokens are passed on as they are.

use proc_macro2::{Delimiter, Group, Span, TokenStream, TokenTree};
use quote::quote;
use syn::ext::IdentExt;
use syn::{Attribute, Expr, Ident, Signature};

use super::parse::{KNOWN, Lock};
use super::statics::lock_and_value;
use crate::errors::Errors;
use crate::options::{Options, default_crate};

/// Splits a function's tokens into those before its body, and the body.
fn split(input: &TokenStream) -> Option<(TokenStream, Group)> {
    let mut tokens: Vec<_> = input.clone().into_iter().collect();
    let mut last = tokens.pop()?;
    // A body from `macro_rules!` comes in an invisible group.
    while let TokenTree::Group(group) = &last {
        match group.delimiter() {
            Delimiter::Brace => return Some((tokens.into_iter().collect(), group.clone())),
            Delimiter::None => {
                tokens.extend(group.stream());
                last = tokens.pop()?;
            }
            _ => break,
        }
    }
    None
}

/// The signature of a function, whatever is in its body.
pub(super) fn signature(input: &TokenStream) -> Option<Signature> {
    let (head, _) = split(input)?;
    syn::parse2::<syn::ItemFn>(quote!(#head {})).ok().map(|item| item.sig)
}

pub(super) fn expand(
    options: TokenStream,
    signature: &Signature,
    input: TokenStream,
    errors: &mut Errors,
) -> TokenStream {
    let mut options = Options::parse(options, KNOWN, errors);
    let lock = Lock::parse(&mut options, &default_crate(), errors);
    let key = options.take_value("key");
    validate(signature, &lock, key.as_ref().map(|(option, _)| option), errors);
    let Some((head, body)) = split(&input).filter(|_| errors.is_empty()) else { return input };

    let guard = guard(&lock, &signature.ident, key.map(|(_, key)| key));
    let take_inner = |input: syn::parse::ParseStream<'_>| {
        Ok((input.call(Attribute::parse_inner)?, input.parse::<TokenStream>()?))
    };
    let Ok((inner_attributes, statements)) = syn::parse::Parser::parse2(take_inner, body.stream())
    else {
        return input;
    };
    let mut locked = Group::new(Delimiter::Brace, quote!(#(#inner_attributes)* #guard #statements));
    locked.set_span(body.span());
    quote!(#head #locked)
}

fn validate(signature: &Signature, lock: &Lock, key: Option<&Ident>, errors: &mut Errors) {
    // `shards` and `key` need each other. If an option was misspelt, it may be the missing one, and
    // that mistake has been reported already.
    match (&lock.shards, key) {
        _ if !errors.is_empty() => {}
        (Some((shards, _)), None) => errors
            .at(shards, "a function's shard is chosen by a key; add one, as in `key = user_id`"),
        (None, Some(key)) => errors.at(
            key,
            "`key` chooses among shards, and there are none; add `shards = 16` or `shards = auto`",
        ),
        _ => {}
    }
    if let Some(rw) = &lock.rw {
        errors.at(rw, format!("a function's lock lets in one caller at a time; remove `{rw}`, or put it on the data instead"));
    }
    if let Some(keyword) = signature.asyncness {
        errors.at(
            keyword,
            "an `async fn` would hold the lock across its awaits, blocking the executor's threads; \
             move the part that needs the lock to a plain function, or use an async mutex",
        );
    }
    if let Some(keyword) = signature.constness {
        errors.at(
            keyword,
            "a `const fn` may run at compile time, where no lock can be taken; remove `const`",
        );
    }
}

/// The statement that takes the lock.
fn guard(lock: &Lock, function: &Ident, key: Option<Expr>) -> TokenStream {
    let krate = &lock.krate;
    let name = lock.name_or(&function.unraw().to_string());
    let (mut ty, mut value) =
        lock_and_value(lock, &name, quote!(()), quote!(#krate::contended::__private::NOTHING));
    let mut key = key.map(|key| quote!(&(#key)));
    if lock.name.is_some() {
        let private = quote!(#krate::contended::__private);
        let kind = if key.is_some() { quote!(Sharded) } else { quote!(One) };
        let identity = quote! {[
            ::core::option::Option::Some(::core::module_path!()),
            ::core::option_env!("CARGO_PKG_VERSION"),
            ::core::option_env!("CARGO_BIN_NAME"),
        ]};
        value =
            quote!(#private::FunctionLock::new(#identity, #name, #private::Locks::#kind(#value)));
        ty = quote!(#private::FunctionLock);
        key.get_or_insert(quote!(()));
    }
    // With this span, profiles show the line of the function's name.
    let call = Ident::new("lock", function.span());
    let guard = Ident::new("_guard", Span::mixed_site());
    quote! {
        let #guard = {
            static __GOMUTEX_LOCK: #ty = #value;
            __GOMUTEX_LOCK.#call(#key)
        };
    }
}
