//! Rewrites syntax that only edition 2015 allows, so that syn can parse it. Every token keeps its
//! span.

use proc_macro2::{Delimiter, Group, Ident, Punct, Spacing, TokenStream, TokenTree};

fn is(token: Option<&TokenTree>, texts: &[&str]) -> bool {
    match token {
        Some(TokenTree::Ident(word)) => texts.iter().any(|text| word == text),
        Some(TokenTree::Punct(mark)) => texts.iter().any(|text| text.chars().eq([mark.as_char()])),
        _ => false,
    }
}

fn has_delimiter(token: Option<&TokenTree>, delimiter: Delimiter) -> bool {
    matches!(token, Some(TokenTree::Group(group)) if group.delimiter() == delimiter)
}

pub(super) fn modernised(tokens: TokenStream) -> TokenStream {
    let tokens = Vec::from_iter(tokens);
    let mut new = Vec::<TokenTree>::new();
    // Whether the next parentheses are a function's parameters, and how deep its generics are.
    let (mut is_signature, mut angles) = (false, 0);
    for (position, token) in tokens.iter().enumerate() {
        let (before, after) =
            (position.checked_sub(1).map(|at| &tokens[at]), tokens.get(position + 1));
        match token {
            TokenTree::Group(group) => {
                let mut content = modernised(group.stream());
                if is_signature && angles == 0 && group.delimiter() == Delimiter::Parenthesis {
                    (content, is_signature) = (with_names(content), false);
                }
                let mut changed = Group::new(group.delimiter(), content);
                changed.set_span(group.span());
                new.push(changed.into());
                continue;
            }
            TokenTree::Ident(word) if is_free_word(word, before, after) => {
                new.push(Ident::new_raw(&word.to_string(), word.span()).into());
                continue;
            }
            TokenTree::Ident(word) if word == "fn" => {
                (is_signature, angles) = (matches!(after, Some(TokenTree::Ident(_))), 0)
            }
            // `Box<Fn()>` and `&mut FnMut()` are trait objects.
            TokenTree::Ident(word)
                if is(Some(token), &["Fn", "FnMut", "FnOnce", "FnBox"])
                    && has_delimiter(after, Delimiter::Parenthesis) =>
            {
                let follows_lifetime = is(position.checked_sub(2).map(|at| &tokens[at]), &["'"]);
                if before.is_none()
                    || is(before, &["<", "&", "mut", "const", "=", ",", "for"])
                    || follows_lifetime
                {
                    new.push(Ident::new("dyn", word.span()).into());
                }
            }
            _ if is(Some(token), &["<"]) => angles += 1,
            _ if is(Some(token), &[">"]) && !is(before, &["-"]) => angles -= 1,
            _ => {}
        }
        new.push(token.clone());
    }
    new.into_iter().collect()
}

/// Whether this is a later keyword in use as a name.
fn is_free_word(word: &Ident, before: Option<&TokenTree>, after: Option<&TokenTree>) -> bool {
    let starts_something =
        matches!(after, Some(TokenTree::Ident(_))) || has_delimiter(after, Delimiter::Brace);
    match &*word.to_string() {
        "try" => true,
        "async" => !starts_something && !is(after, &["|"]) || is(before, &["mod"]),
        "await" => !is(before, &["."]) || has_delimiter(after, Delimiter::Parenthesis),
        "dyn" => {
            !starts_something
                && !is(after, &[":", "'"])
                && !has_delimiter(after, Delimiter::Parenthesis)
        }
        _ => false,
    }
}

/// Names each parameter that has only a type, which edition 2015 allows in a trait's methods.
fn with_names(parameters: TokenStream) -> TokenStream {
    let (mut all, mut angles) = (vec![Vec::new()], 0);
    for token in parameters {
        let current = all.len() - 1;
        angles += i32::from(is(Some(&token), &["<"]));
        angles -= i32::from(is(Some(&token), &[">"]) && !is(all[current].last(), &["-"]));
        let ends = angles == 0 && is(Some(&token), &[","]);
        all[current].push(token);
        all.extend(ends.then(Vec::new));
    }
    let named = |parameter: Vec<TokenTree>| {
        let is_colon = |at: usize| {
            is(parameter.get(at), &[":"])
                && !is(parameter.get(at + 1), &[":"])
                && !(at > 0 && is(parameter.get(at - 1), &[":"]))
        };
        let has_name =
            (0..parameter.len()).any(|at| is_colon(at) || is(parameter.get(at), &["self", "."]));
        let name = parameter.first().filter(|_| !has_name).map(|first| {
            [TokenTree::from(Ident::new("_", first.span())), Punct::new(':', Spacing::Alone).into()]
        });
        name.into_iter().flatten().chain(parameter)
    };
    all.into_iter().flat_map(named).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_editions_syntax_parses() {
        let old = [
            "fn f() { let async = try!(g.await()); }",
            "trait T { fn f<F: Fn(u8)>(&self, u8, &mut a::B<u8, u8>, name: F); }",
            "type A = Box<Fn(u8) -> u8 + Send>; fn f<'a>(g: &'a FnMut(), h: &mut Fn()) {}",
            "mod async; use async::Task;",
        ];
        for text in old {
            assert!(syn::parse_str::<syn::File>(text).is_err(), "{text}");
            syn::parse2::<syn::File>(modernised(text.parse().unwrap())).expect(text);
        }
    }
}
