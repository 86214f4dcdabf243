//! Macros: the few that are known to evaluate their arguments on the span, and all others.

use proc_macro2::{TokenStream, TokenTree};
use syn::parse::ParseStream;
use syn::{Expr, Token};

use super::closures::is_among;
use super::state::State;
use super::value::Value;
use super::walk::Flow;

const DIVERGING: &str = "panic unreachable todo unimplemented bail";
/// Macros that keep their arguments' temporaries until they finish, and no longer.
const FORMATTING: &str = "print println eprint eprintln format assert_eq assert_ne debug_assert_eq \
    debug_assert_ne panic unreachable bail anyhow trace debug info warn error";
/// Macros that drop the temporaries of their first argument before they evaluate the others.
const TESTING: &str = "assert debug_assert ensure matches";

/// Parses a macro's leading arguments as expressions, skipping `tracing`'s `name =`, `?` and `%`.
fn arguments(call: &syn::Macro) -> Vec<Expr> {
    let parse = |input: ParseStream<'_>| {
        let mut arguments = Vec::new();
        loop {
            if input.peek(syn::Ident)
                && input.peek2(Token![=])
                && !input.peek2(Token![==])
                && !input.peek2(Token![=>])
            {
                input.parse::<syn::Ident>()?;
                input.parse::<Token![=]>()?;
            }
            input.parse::<Option<Token![?]>>()?;
            input.parse::<Option<Token![%]>>()?;
            let Ok(argument) = input.parse() else { break };
            arguments.push(argument);
            if input.parse::<Token![,]>().is_err() {
                break;
            }
        }
        input.parse::<TokenStream>().map(|_| arguments)
    };
    call.parse_body_with(parse).unwrap_or_default()
}

impl Flow<'_> {
    pub(super) fn macro_call(&mut self, call: &syn::Macro) -> Value {
        let name = call.path.segments.last().map(|last| last.ident.to_string()).unwrap_or_default();
        let together = |flow: &mut Self, arguments: &[Expr]| {
            arguments.iter().for_each(|one| _ = flow.operand(one))
        };
        match name.trim_start_matches("r#") {
            "try" if let [attempt] = &arguments(call)[..] => {
                let value = self.operand(attempt);
                self.early_exit(call.bang_token.span);
                return self.unwrapped(value);
            }
            "write" | "writeln" => together(self, &arguments(call)),
            "vec" | "dbg" => {
                self.statement(|flow| arguments(call).iter().for_each(|one| _ = flow.moved(one)))
            }
            name if is_among(FORMATTING, name) => {
                self.statement(|flow| together(flow, &arguments(call)))
            }
            name if is_among(TESTING, name)
                && let [first, rest @ ..] = &arguments(call)[..] =>
            {
                self.statement(|flow| _ = flow.operand(first));
                self.statement(|flow| together(flow, if name == "matches" { &[] } else { rest }));
            }
            _ => self.lose_track_of(call.tokens.clone()),
        }
        if is_among(DIVERGING, &name) {
            self.state = State::unreachable();
        }
        Value::default()
    }

    /// A macro may do anything to the guards and bare locks that it names.
    fn lose_track_of(&mut self, tokens: TokenStream) {
        for token in tokens {
            match token {
                TokenTree::Group(group) => self.lose_track_of(group.stream()),
                TokenTree::Ident(name) if !self.state.facts.is_empty() || self.is_deferred => {
                    let value = self.path(&name.into());
                    self.untrack(&value);
                }
                _ => {}
            }
        }
    }
}
