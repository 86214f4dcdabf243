//! `#[profiled_test]`: the test's body becomes an inner function, which gomutex's runner calls.

use proc_macro2::TokenStream;
use quote::quote;
use syn::{Expr, ItemFn};

use crate::errors::Errors;
use crate::options::{self, Known, Options, default_crate, string_literal};

const KNOWN: &[Known] =
    &[("max_delay", Some("\"5ms\"")), ("max_contentions", Some("100")), options::CRATE];

pub(crate) fn expand(options: TokenStream, input: TokenStream) -> TokenStream {
    let mut errors = Errors::default();
    let mut options = Options::parse(options, KNOWN, &mut errors);
    let krate = options.take_crate(&mut errors).unwrap_or_else(default_crate);
    let max_delay =
        options.take_value("max_delay").and_then(|(_, value)| nanos(&value, &mut errors));
    let max_delay =
        optional(max_delay.map(|nanos| quote!(::core::time::Duration::from_nanos(#nanos))));
    let max_contentions =
        optional(options.take_value("max_contentions").map(|(_, count)| quote!(#count)));

    let Ok(ItemFn { attrs, vis, sig, block, .. }) = syn::parse2(input.clone()) else {
        errors.at(&input, "`#[profiled_test]` goes on a function, in place of `#[test]`");
        return errors.with(input);
    };
    if let Some(keyword) = sig.asyncness {
        errors.at(
            keyword,
            "a profiled test cannot be `async`; start a runtime in its body, and `block_on` there",
        );
    } else if !sig.inputs.is_empty() || !sig.generics.params.is_empty() {
        errors.at(&sig, "a test takes no arguments and no generic parameters");
    }
    if !errors.is_empty() {
        return errors.with(input);
    }

    let name = &sig.ident;
    let should_panic = attrs.iter().any(|attribute| attribute.path().is_ident("should_panic"));
    let attrs = attrs.iter().filter(|attribute| {
        matches!(attribute.style, syn::AttrStyle::Outer) && !attribute.path().is_ident("test")
    });
    quote! {
        #[::core::prelude::v1::test]
        #(#attrs)*
        #vis fn #name() {
            #sig #block
            #krate::__private::ProfiledTest {
                path: ::core::concat!(::core::module_path!(), "::", ::core::stringify!(#name)),
                should_panic: #should_panic,
                max_delay: #max_delay,
                max_contentions: #max_contentions,
            }
            .run(#name);
        }
    }
}

fn optional(value: Option<TokenStream>) -> TokenStream {
    value.map_or(
        quote!(::core::option::Option::None),
        |value| quote!(::core::option::Option::Some(#value)),
    )
}

fn nanos(value: &Expr, errors: &mut Errors) -> Option<u64> {
    let text = string_literal(value).map(syn::LitStr::value).unwrap_or_default();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(0));
    let scale = match unit {
        "ns" => 1.0,
        "us" | "µs" => 1e3,
        "ms" => 1e6,
        "s" => 1e9,
        _ => f64::NAN,
    };
    let nanos = number
        .trim()
        .parse::<f64>()
        .map(|number| number * scale)
        .ok()
        .filter(|nanos| *nanos >= 0.0);
    if nanos.is_none() {
        errors.at(
            value,
            "`max_delay` must be a string with a number and `ns`, `us`, `ms` or `s`, as in \"5ms\"",
        );
    }
    nanos.map(|nanos| nanos.round() as u64)
}
