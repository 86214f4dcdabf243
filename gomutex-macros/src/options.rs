//! The syntax that both attributes share: `flag, option = value, …`.

use proc_macro2::TokenStream;
use syn::ext::IdentExt;
use syn::parse::{ParseStream, Parser};
use syn::punctuated::Punctuated;
use syn::{Expr, ExprLit, Ident, Lit, LitStr, Path, Token, parse_quote};

use crate::errors::Errors;

/// One option as it was written.
pub(crate) struct Given {
    pub(crate) name: Ident,
    pub(crate) value: Option<Expr>,
}

/// An option's name, and an example of its value unless it is a flag.
pub(crate) type Known = (&'static str, Option<&'static str>);

pub(crate) const CRATE: Known = ("crate", Some("my_crate::gomutex"));

/// The options that are known, given once, and have a value exactly if they need one.
pub(crate) struct Options(Vec<Given>);

impl Options {
    pub(crate) fn parse(tokens: TokenStream, known: &[Known], errors: &mut Errors) -> Self {
        let one = |input: ParseStream<'_>| {
            let name = Ident::parse_any(input).map_err(|error| {
                syn::Error::new(
                    error.span(),
                    format!("expected an option; the options are {}", list(known)),
                )
            })?;
            let value = input.parse::<Option<Token![=]>>()?.map(|_| input.parse()).transpose()?;
            syn::Result::Ok(Given { name, value })
        };
        let all = |input: ParseStream<'_>| {
            let mut all = Punctuated::<Given, Token![,]>::new();
            while !input.is_empty() {
                all.push(one(input)?);
                if !input.is_empty() {
                    input.parse::<Token![,]>()?;
                }
            }
            Ok(all)
        };

        let mut options: Vec<Given> = Vec::new();
        for given in errors.keep(all.parse2(tokens)).into_iter().flatten() {
            let name = &given.name;
            match (known.iter().find(|(known, _)| name == known), &given.value) {
                (None, _) => errors.at(name, unknown(&name.to_string(), known)),
                _ if options.iter().any(|earlier| earlier.name == *name) => {
                    errors.at(name, format!("`{name}` is given twice; remove one"));
                }
                (Some((_, Some(example))), None) => {
                    errors.at(name, format!("`{name}` needs a value, as in `{name} = {example}`"));
                }
                (Some((_, None)), Some(value)) => {
                    errors.at(value, format!("`{name}` takes no value; write `{name}` alone"))
                }
                _ => options.push(given),
            }
        }
        Self(options)
    }

    pub(crate) fn take(&mut self, name: &str) -> Option<Given> {
        self.0.iter().position(|given| given.name == name).map(|position| self.0.remove(position))
    }

    pub(crate) fn take_value(&mut self, name: &str) -> Option<(Ident, Expr)> {
        self.take(name).and_then(|given| Some((given.name, ungrouped(given.value?))))
    }

    /// The path to gomutex, if the option `crate` gives one.
    pub(crate) fn take_crate(&mut self, errors: &mut Errors) -> Option<Path> {
        match self.take_value("crate")?.1 {
            Expr::Path(path) => Some(path.path),
            Expr::Lit(ExprLit { lit: Lit::Str(text), .. }) => errors.keep(text.parse()),
            other => {
                errors.at(
                    other,
                    "`crate` must be the path to gomutex, as in `crate = my_crate::gomutex`",
                );
                None
            }
        }
    }

    /// Reports each option that has not been taken, with the reason that `why_not` gives.
    pub(crate) fn refuse_rest(self, errors: &mut Errors, why_not: impl Fn(&str) -> String) {
        for given in self.0 {
            errors.at(&given.name, why_not(&given.name.to_string()));
        }
    }
}

pub(crate) fn default_crate() -> Path {
    parse_quote!(::gomutex)
}

pub(crate) fn string_literal(expr: &Expr) -> Option<&LitStr> {
    if let Expr::Lit(ExprLit { lit: Lit::Str(text), .. }) = expr { Some(text) } else { None }
}

/// Looks through the invisible group around a `macro_rules!` fragment.
fn ungrouped(expr: Expr) -> Expr {
    if let Expr::Group(group) = expr { ungrouped(*group.expr) } else { expr }
}

fn list(known: &[Known]) -> String {
    known.iter().map(|(name, _)| format!("`{name}`")).collect::<Vec<_>>().join(", ")
}

fn unknown(name: &str, known: &[Known]) -> String {
    let likeness = known.iter().map(|(known, _)| (strsim::jaro_winkler(name, known), known));
    match likeness.filter(|(likeness, _)| *likeness > 0.7).max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((_, nearest)) => format!("unknown option `{name}`; did you mean `{nearest}`?"),
        None => format!("unknown option `{name}`; the options are {}", list(known)),
    }
}
