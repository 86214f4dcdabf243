//! Finds the lines whose value leaves its function's hands, as a guard does in `mem::forget(lock.lock())`.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use syn::spanned::Spanned;
use syn::visit::{self, Visit};
use syn::{Block, Expr, Pat, Stmt};

/// Where a value goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Escape {
    /// It is never dropped.
    Leaked,
    /// It moves into a closure, an `async` block or a channel, and so perhaps to another thread or task.
    Sent,
}

/// The lines of each expression in the file whose value escapes.
pub(crate) fn lines(file: &syn::File) -> Vec<(RangeInclusive<usize>, Escape)> {
    let mut finder = Finder(Vec::new());
    finder.visit_file(file);
    finder.0
}

struct Finder(Vec<(RangeInclusive<usize>, Escape)>);

impl Visit<'_> for Finder {
    /// A variable counts as leaked only if its own block leaks it, since an inner one may not be reached.
    fn visit_block(&mut self, block: &Block) {
        let mut variables = HashMap::<String, &Expr>::new();
        for statement in &block.stmts {
            let (value, name) = match statement {
                Stmt::Local(syn::Local { init: Some(init), pat, .. }) => {
                    (&*init.expr, variable(pat))
                }
                Stmt::Expr(value, _) => (value, None),
                _ => continue,
            };
            let mut sent = SentValues::default();
            sent.visit_expr(value);
            let all = sent.values.into_iter().map(|value| (value, Escape::Sent));
            for (value, escape) in all.chain(leaked(value).map(|value| (value, Escape::Leaked))) {
                let origin = match value {
                    Expr::Path(path) => path
                        .path
                        .get_ident()
                        .and_then(|name| variables.get(&name.to_string()).copied()),
                    other => Some(other),
                };
                // A guard that is taken inside a closure does not travel with that closure.
                let origin =
                    origin.filter(|origin| !matches!(origin, Expr::Closure(_) | Expr::Async(_)));
                self.0.extend(
                    origin.map(|origin| {
                        (origin.span().start().line..=origin.span().end().line, escape)
                    }),
                );
            }
            variables.extend(name.map(|name| (name, value)));
        }
        visit::visit_block(self, block);
    }
}

/// Gathers the arguments of `send`, and the variables that are named in code which takes them by `move`.
#[derive(Default)]
struct SentValues<'a> {
    values: Vec<&'a Expr>,
    is_in_move: bool,
}

impl<'a> Visit<'a> for SentValues<'a> {
    fn visit_expr(&mut self, expression: &'a Expr) {
        let was_in_move = self.is_in_move;
        match expression {
            Expr::Closure(closure) => self.is_in_move |= closure.capture.is_some(),
            Expr::Async(block) => self.is_in_move |= block.capture.is_some(),
            Expr::MethodCall(call) if call.method.to_string().ends_with("send") => {
                self.values.extend(&call.args)
            }
            Expr::Path(_) if self.is_in_move => self.values.push(expression),
            _ => {}
        }
        visit::visit_expr(self, expression);
        self.is_in_move = was_in_move;
    }
}

fn variable(pattern: &Pat) -> Option<String> {
    match pattern {
        Pat::Ident(name) => Some(name.ident.to_string()),
        Pat::Type(typed) => variable(&typed.pat),
        _ => None,
    }
}

/// The path and the only argument of a function's call.
fn call(expression: &Expr) -> Option<(String, &Expr)> {
    let Expr::Call(call) = expression else { return None };
    let Expr::Path(function) = &*call.func else { return None };
    let path =
        Vec::from_iter(function.path.segments.iter().map(|segment| segment.ident.to_string()));
    Some((path.join("::"), call.args.first().filter(|_| call.args.len() == 1)?))
}

fn leaked(expression: &Expr) -> Option<&Expr> {
    let (path, argument) = call(expression)?;
    let leaks = path == "forget"
        || ["mem::forget", "::leak", "ManuallyDrop::new"].iter().any(|end| path.ends_with(end));
    let unboxed = call(argument).filter(|(path, _)| path.ends_with("Box::new"));
    leaks.then_some(unboxed.map_or(argument, |(_, inner)| inner))
}

#[cfg(test)]
mod tests {
    use super::Escape::{Leaked, Sent};

    #[test]
    fn a_guard_is_leaked_only_if_that_is_sure_and_sent_if_that_is_possible() {
        let source = "fn f() {
            std::mem::forget(A.lock());
            let b = B.lock();
            let c = C.lock();
            let d = D.lock();
            let e = E.lock();
            Box::leak(Box::new(b));
            if failed { mem::forget(c) }
            spawn(async move { drop(d) });
            if wanted { sender.send(e); }
            let job = || drop(F.lock());
            spawn(move || job());
        }";
        let expected = [(2..=2, Leaked), (3..=3, Leaked), (5..=5, Sent), (6..=6, Sent)];
        assert_eq!(super::lines(&syn::parse_file(source).unwrap()), expected);
    }
}
