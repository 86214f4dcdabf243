//! Takes items out of the macros that are known to pass them through unchanged.

use proc_macro2::{Delimiter, TokenStream, TokenTree};
use syn::visit_mut::{self, VisitMut};
use syn::{Item, Stmt};

pub(super) fn item_macros(file: &mut syn::File) {
    Unwrapper.visit_file_mut(file);
}

struct Unwrapper;

fn content(call: &syn::Macro) -> Option<Vec<Item>> {
    let name = call.path.segments.last()?.ident.to_string();
    let tokens = call.tokens.clone().into_iter();
    let tokens: TokenStream = match &*name {
        "lazy_static" => tokens
            .filter(|token| !matches!(token, TokenTree::Ident(word) if word == "ref"))
            .collect(),
        "cfg_if" | "cfg_select" => tokens
            .filter_map(|token| match token {
                TokenTree::Group(group) if group.delimiter() == Delimiter::Brace => {
                    Some(group.stream())
                }
                _ => None,
            })
            .collect(),
        // Macros such as tokio's `cfg_rt!` only put a `cfg` on the items inside.
        _ if name.starts_with("cfg_") => tokens.collect(),
        _ => return None,
    };
    syn::parse2::<syn::File>(tokens).ok().map(|file| file.items)
}

fn unwrapped(item: Item) -> Vec<Item> {
    match if let Item::Macro(call) = &item { content(&call.mac) } else { None } {
        Some(items) => items.into_iter().flat_map(unwrapped).collect(),
        None => vec![item],
    }
}

fn unwrap_all(items: &mut Vec<Item>) {
    if items.iter().any(|item| matches!(item, Item::Macro(_))) {
        *items = std::mem::take(items).into_iter().flat_map(unwrapped).collect();
    }
}

impl VisitMut for Unwrapper {
    fn visit_file_mut(&mut self, file: &mut syn::File) {
        unwrap_all(&mut file.items);
        visit_mut::visit_file_mut(self, file);
    }

    fn visit_item_mod_mut(&mut self, module: &mut syn::ItemMod) {
        module.content.iter_mut().for_each(|(_, items)| unwrap_all(items));
        visit_mut::visit_item_mod_mut(self, module);
    }

    /// Expands `lazy_static!` in a function's outermost block. Nested blocks are not searched.
    fn visit_block_mut(&mut self, block: &mut syn::Block) {
        let statics = block.stmts.iter().filter_map(|statement| match statement {
            Stmt::Macro(call) if call.mac.path.segments.last()?.ident == "lazy_static" => {
                content(&call.mac)
            }
            _ => None,
        });
        let statics = Vec::from_iter(statics.flatten().map(Stmt::Item));
        block.stmts.splice(..0, statics);
    }
}
