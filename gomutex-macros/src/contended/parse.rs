//! The options that describe one lock.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote, quote_spanned};
use syn::spanned::Spanned;
use syn::{Expr, ExprLit, ExprUnary, Ident, Lit, Path, Type, UnOp};

use crate::errors::Errors;
use crate::options::{self, Known, Options, string_literal};

pub(super) const KNOWN: &[Known] = &[
    ("name", Some("\"cache.entries\"")),
    ("rw", None),
    ("read_mostly", None),
    ("shards", Some("16")),
    ("key", Some("user_id")),
    options::CRATE,
];

/// A copy of `gomutex::MAX_SHARDS`, which lets the macro give a better message about a literal
/// count. gomutex itself checks every count.
const MAX_SHARDS: u128 = 4096;

pub(super) enum Shards {
    Auto,
    Count(Box<Expr>),
}

pub(super) struct Lock {
    /// An expression of type `&'static str`, if the option was given.
    pub(super) name: Option<TokenStream>,
    /// The option `rw` or `read_mostly`.
    pub(super) rw: Option<Ident>,
    pub(super) shards: Option<(Ident, Shards)>,
    pub(super) krate: Path,
}

impl Lock {
    /// Parses the options. A faulty one gets a harmless value, so that uses of the item raise no
    /// further errors.
    pub(super) fn parse(options: &mut Options, krate: &Path, errors: &mut Errors) -> Self {
        let [rw, read_mostly] = ["rw", "read_mostly"].map(|name| options.take(name));
        let mut lock = Self {
            name: options.take_value("name").and_then(|(_, value)| name(value, errors)),
            rw: read_mostly.or(rw).map(|given| given.name),
            shards: options
                .take_value("shards")
                .map(|(option, value)| (option, shards(value, errors))),
            krate: options.take_crate(errors).unwrap_or_else(|| krate.clone()),
        };
        if let Some((option, _)) = lock.shards.as_ref().filter(|_| lock.is_read_mostly()) {
            errors.at(
                option,
                "`read_mostly` spreads its readers already; remove `shards`, or use `rw` with it",
            );
            lock.rw = Some(Ident::new("rw", option.span()));
        }
        lock
    }

    fn is_read_mostly(&self) -> bool {
        self.rw.as_ref().is_some_and(|option| option == "read_mostly")
    }

    /// Parses the options of a field or a static, which take every option but `key`.
    pub(super) fn parse_for_data(tokens: TokenStream, krate: &Path, errors: &mut Errors) -> Self {
        let mut options = Options::parse(tokens, KNOWN, errors);
        let lock = Self::parse(&mut options, krate, errors);
        options.refuse_rest(errors, |_| {
            "`key` is for functions; here each call brings its key, as in `.lock(&key)`".into()
        });
        lock
    }

    pub(super) fn name_or(&self, default: &str) -> TokenStream {
        self.name.clone().unwrap_or_else(|| quote!(#default))
    }

    /// The type of the lock, or of one shard, around `data`.
    pub(super) fn around(&self, data: impl ToTokens) -> TokenStream {
        let krate = &self.krate;
        match self.rw {
            _ if self.is_read_mostly() => quote!(#krate::ReadMostly<#data>),
            Some(_) => quote!(#krate::RwLock<#data>),
            None => quote!(#krate::Mutex<#data>),
        }
    }

    /// A constant expression for a given count, which fails the build if it is out of range.
    pub(super) fn checked(&self, count: &Expr) -> TokenStream {
        let krate = &self.krate;
        quote_spanned!(count.span()=> #krate::contended::__private::checked_count(#count))
    }
}

fn name(value: Expr, errors: &mut Errors) -> Option<TokenStream> {
    match (&value, string_literal(&value)) {
        (_, Some(text)) if text.value().trim().is_empty() => {
            errors.at(
                text,
                "the name is empty; give the one that profiles should show, or leave `name` out",
            );
        }
        (Expr::Lit(_), None) => {
            errors.at(&value, "the name must be a string, as in `name = \"cache.entries\"`")
        }
        _ => return Some(value.into_token_stream()),
    }
    None
}

fn shards(value: Expr, errors: &mut Errors) -> Shards {
    let problem = match &value {
        Expr::Path(path) if path.path.is_ident("auto") => return Shards::Auto,
        Expr::Lit(ExprLit { lit: Lit::Int(count), .. }) => match count.base10_parse() {
            Ok(1..=MAX_SHARDS) => return Shards::Count(value.into()),
            Ok(0) => "there must be at least one shard",
            _ => "that is too many shards",
        },
        Expr::Lit(_) | Expr::Unary(ExprUnary { op: UnOp::Neg(_), .. }) => {
            "this is not a number of shards"
        }
        _ => return Shards::Count(value.into()),
    };
    errors.at(value, format!("{problem}; give a count from 1 to {MAX_SHARDS}, or `auto`"));
    Shards::Auto
}

/// Reports a type that is a lock already, and says whether it is one.
///
/// A macro sees only names, so a user's own `Mutex<T>` is told from the usual ones by a path that
/// starts with something else, such as `self::Mutex<T>`.
pub(super) fn refuse_lock_type(data: &Type, errors: &mut Errors) -> bool {
    const LOCKS: [&str; 8] = [
        "Mutex",
        "RwLock",
        "ReadMostly",
        "FairMutex",
        "ReentrantMutex",
        "MutexWith",
        "RwLockWith",
        "Sharded",
    ];
    const HOMES: [&str; 7] = ["std", "sync", "gomutex", "poison", "bare", "parking_lot", "tokio"];
    let path = match data {
        Type::Group(group) => return refuse_lock_type(&group.elem, errors),
        Type::Path(path) if path.qself.is_none() => &path.path,
        _ => return false,
    };
    let (Some(first), Some(last)) = (path.segments.first(), path.segments.last()) else {
        return false;
    };
    let is_usual = match path.segments.len() {
        1 => !last.arguments.is_none(),
        _ => HOMES.iter().any(|home| first.ident == home),
    };
    let is_lock = is_usual && LOCKS.iter().any(|lock| last.ident == lock);
    if is_lock {
        let lock = &last.ident;
        errors.at(
            data,
            format!(
                "this is a lock already, and `#[contended]` would put another around it; write the type of the data \
                 alone (or `self::{lock}`, if that is a type of your own)"
            ),
        );
    }
    is_lock
}
