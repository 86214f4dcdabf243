//! gomutex's attributes. Use them through that crate, which also documents them.

mod contended;
mod errors;
mod options;
mod profiled_test;

use proc_macro::TokenStream;

/// Wraps a struct's fields, a static or a function in named, optionally sharded locks.
#[proc_macro_attribute]
pub fn contended(options: TokenStream, item: TokenStream) -> TokenStream {
    contended::expand(options.into(), item.into()).into()
}

/// A `#[test]` that records its lock contention, leaves flamegraphs, and may have a budget.
#[proc_macro_attribute]
pub fn profiled_test(options: TokenStream, item: TokenStream) -> TokenStream {
    profiled_test::expand(options.into(), item.into()).into()
}
