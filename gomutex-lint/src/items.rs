//! The lints on declarations.

use syn::spanned::Spanned;
use syn::{ImplItem, Item};

use super::finding::{Finding, Lint};
use super::ids::{FileId, FileSpan};
use super::index::{self, Index, Scope, Trees};
use super::types::{Family, Ty};

struct Items<'a> {
    index: &'a Index<'a>,
    trees: &'a Trees<'a>,
    file: FileId,
}

pub(super) fn check(index: &Index<'_>, trees: &Trees<'_>) -> Vec<Finding> {
    let mut findings = Vec::new();
    for (module, file, items) in &trees.contents {
        let (checker, scope) = (Items { index, trees, file: *file }, Scope::new(*module));
        for item in items {
            match item {
                Item::Const(item) => {
                    findings.extend(checker.const_lock(
                        &scope,
                        item.const_token,
                        &item.ident,
                        &item.ty,
                    ));
                }
                Item::Impl(block) => findings.extend(checker.impl_block(&scope, block)),
                _ => {}
            }
        }
    }
    findings
}

impl Items<'_> {
    fn impl_block(&self, outer: &Scope, block: &syn::ItemImpl) -> Vec<Finding> {
        let mut scope = outer.clone().with(&index::parameters(&block.generics), &[]);
        scope.this = self.index.ty(&scope, &block.self_ty);
        // A trait's constant cannot be made a static, and a constant of type `Self` serves as a
        // constructor. So neither is reported.
        let is_self = |ty: &syn::Type| matches!((self.index.ty(&scope, ty), &scope.this), (Ty::Declared(a, _), Ty::Declared(b, _)) if a == *b);
        let constants = block.items.iter().filter_map(|member| match member {
            ImplItem::Const(item) if block.trait_.is_none() && !is_self(&item.ty) => {
                self.const_lock(&scope, item.const_token, &item.ident, &item.ty)
            }
            _ => None,
        });
        constants.chain(self.sent_guard(&scope, block)).collect()
    }

    fn const_lock(
        &self,
        scope: &Scope,
        keyword: syn::Token![const],
        name: &syn::Ident,
        ty: &syn::Type,
    ) -> Option<Finding> {
        let (survey, name) = (&self.trees.survey, name.to_string());
        // A constant that only initialises other items is meant to be copied, as in `static LOCKS:
        // [Mutex; 8] = [UNLOCKED; 8]`.
        let is_template = survey.initialisers.contains(&name) && !survey.receivers.contains(&name);
        // A constant struct that contains another crate's lock is usually an initial value, or has
        // `None` where the lock would be. So in a struct only gomutex's locks count.
        let whole = self.index.ty(scope, ty);
        let is_struct = matches!(whole, Ty::Declared(..));
        let counts = |ty: &Ty| matches!(ty, Ty::Lock(lock, _) if !is_struct || lock.family == Family::Gomutex);
        let has_lock = self.index.owns(&whole, counts);
        (has_lock && !is_template).then(|| {
            Finding::new(
                Lint::ConstLock,
                format!("each use of `{name}` is a fresh copy of its lock, which excludes nobody"),
                [
                    (
                        FileSpan::new(self.file, keyword.span),
                        "a `const` is copied to wherever it is used",
                    ),
                    (FileSpan::new(self.file, ty.span()), "this holds a lock"),
                ],
                "make it a `static`",
            )
        })
    }

    fn sent_guard(&self, scope: &Scope, block: &syn::ItemImpl) -> Option<Finding> {
        let name = &block.trait_.as_ref()?.0.segments.last()?.ident;
        let keyword = block.unsafety.filter(|_| name == "Send")?;
        // Other crates' guards are `Send`, or a feature can make them so.
        let stays = |ty: &Ty| matches!(ty, Ty::Guard(lock, _) if matches!(lock.family, Family::Gomutex | Family::Std));
        let span = keyword.span.join(name.span()).unwrap_or(keyword.span);
        self.index.owns(&scope.this, stays).then(|| {
            Finding::new(
                Lint::CrossThreadUnlock,
                "this lets a guard be dropped by a thread that did not lock",
                [
                    (FileSpan::new(self.file, span), "guards are not `Send` on purpose"),
                    (FileSpan::new(self.file, block.self_ty.span()), "this type holds a guard"),
                ],
                "send an `Arc` of the lock, and lock on the other thread; or hand over a bare lock made with `for_handover`",
            )
        })
    }
}
