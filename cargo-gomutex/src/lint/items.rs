//! The lints on declarations, and the way to each function.

use syn::spanned::Spanned;
use syn::{ImplItem, Item, TraitItem};

use super::finding::{Finding, Lint};
use super::flow;
use super::index::{Index, ModuleId, Scope};
use super::types::Ty;

pub(super) fn check(index: &Index<'_>, module: ModuleId, items: &[&Item]) -> Vec<Finding> {
    let scope = Scope::from(module);
    let mut findings = Vec::new();
    for item in items {
        match item {
            Item::Fn(item) => findings.extend(flow::check(index, &scope, &item.sig, &item.block)),
            Item::Const(item) => {
                findings.extend(const_lock(index, &scope, item.const_token, &item.ident, &item.ty))
            }
            Item::Trait(item) => {
                for member in &item.items {
                    if let TraitItem::Fn(syn::TraitItemFn { sig, default: Some(body), .. }) = member
                    {
                        findings.extend(flow::check(index, &scope, sig, body));
                    }
                }
            }
            Item::Impl(block) => {
                let scope = Scope { module, this: index.ty(&scope, &block.self_ty) };
                findings.extend(sent_guard(index, &scope, block));
                for member in &block.items {
                    match member {
                        ImplItem::Fn(method) => {
                            findings.extend(flow::check(index, &scope, &method.sig, &method.block))
                        }
                        // A trait's constant cannot be a static, and `Self` is a constructor by another name.
                        ImplItem::Const(item)
                            if block.trait_.is_none()
                                && index.ty(&scope, &item.ty) != scope.this =>
                        {
                            findings.extend(const_lock(
                                index,
                                &scope,
                                item.const_token,
                                &item.ident,
                                &item.ty,
                            ));
                        }
                        _ => {}
                    }
                }
            }
            _ => {}
        }
    }
    findings
}

fn const_lock(
    index: &Index<'_>,
    scope: &Scope,
    keyword: syn::Token![const],
    name: &syn::Ident,
    ty: &syn::Type,
) -> Option<Finding> {
    // As in `static LOCKS: [Mutex; 8] = [UNLOCKED; 8]`, where the copies are the point.
    let is_template = index.survey.initialisers.contains(&name.to_string())
        && !index.survey.receivers.contains(&name.to_string());
    (!is_template && index.owns(&index.ty(scope, ty), |ty| matches!(ty, Ty::Lock(_)))).then(|| {
        Finding {
            lint: Lint::ConstLock,
            message: format!(
                "each use of `{name}` is a fresh copy of its lock, which excludes nobody"
            ),
            primary: (keyword.span, "a `const` is copied to wherever it is used"),
            secondary: Some((ty.span(), "this holds a lock")),
            help: "make it a `static`".into(),
        }
    })
}

fn sent_guard(index: &Index<'_>, scope: &Scope, block: &syn::ItemImpl) -> Option<Finding> {
    let name = &block.trait_.as_ref()?.0.segments.last()?.ident;
    let keyword = block.unsafety.filter(|_| name == "Send")?;
    index.owns(&scope.this, |ty| *ty == Ty::Guard).then(|| Finding {
        lint: Lint::CrossThreadUnlock,
        message: "this lets a guard be dropped by a thread that did not lock".into(),
        primary: (keyword.span.join(name.span()).unwrap_or(keyword.span), "guards are not `Send` on purpose"),
        secondary: Some((block.self_ty.span(), "this type holds a guard")),
        help: "send an `Arc` of the lock, and lock on the other thread; or hand over a bare lock made with `for_handover`".into(),
    })
}
