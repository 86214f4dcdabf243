//! Collects errors, so that expansion can go on and still emit the item.

use std::fmt::Display;

use proc_macro2::TokenStream;
use quote::ToTokens;

#[derive(Default)]
pub(crate) struct Errors(Vec<syn::Error>);

impl Errors {
    pub(crate) fn at(&mut self, tokens: impl ToTokens, message: impl Display) {
        self.0.push(syn::Error::new_spanned(tokens, message));
    }

    pub(crate) fn keep<T>(&mut self, result: syn::Result<T>) -> Option<T> {
        result.map_err(|error| self.0.push(error)).ok()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The errors, followed by `output`.
    pub(crate) fn with(self, output: impl ToTokens) -> TokenStream {
        self.0
            .into_iter()
            .map(syn::Error::into_compile_error)
            .chain([output.into_token_stream()])
            .collect()
    }
}
