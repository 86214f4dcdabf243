//! Facts about a whole package that need no name resolution.

use std::collections::HashSet;

use syn::visit::{self, Visit};
use syn::{Expr, ExprMethodCall};

use crate::syntax::Source;
use crate::types::Action;

#[derive(Default)]
pub(crate) struct Survey {
    /// The names of functions that unlock something, themselves or through another such function.
    pub(crate) unlockers: HashSet<String>,
    /// Names that are repeated into an array, or that initialise a static or a field.
    pub(crate) initialisers: HashSet<String>,
    /// Names that a method is called on.
    pub(crate) receivers: HashSet<String>,
    /// The fields that some struct literal fills with `for_handover`.
    pub(crate) handover_fields: HashSet<String>,
    /// Each function's name, and the names that it calls.
    calls: Vec<(String, HashSet<String>)>,
}

/// How many calls deep an unlock is followed.
const CALL_DEPTH: usize = 3;

impl Survey {
    pub(super) fn of(sources: &[Source]) -> Self {
        let mut survey = Self::default();
        sources.iter().for_each(|source| survey.visit_file(&source.syntax));
        for _ in 0..CALL_DEPTH {
            let unlocks = |callee: &String| {
                matches!(Action::of(callee), Some(Action::Unlock(_)))
                    || survey.unlockers.contains(callee)
            };
            survey.unlockers = survey
                .calls
                .iter()
                .filter(|(_, callees)| callees.iter().any(unlocks))
                .map(|(name, _)| name.clone())
                .collect();
        }
        survey
    }

    fn called(&mut self, name: Option<String>) {
        if let Some((_, callees)) = self.calls.last_mut() {
            callees.extend(name);
        }
    }

    pub(crate) fn last_name(expr: &Expr) -> Option<String> {
        let Expr::Path(path) = expr else { return None };
        path.path.segments.last().map(|segment| segment.ident.to_string())
    }

    pub(crate) fn is_handover(expr: &Expr) -> bool {
        matches!(expr, Expr::Call(call) if Self::last_name(&call.func).is_some_and(|name| name == "for_handover") || call.args.iter().any(Self::is_handover))
    }
}

impl Visit<'_> for Survey {
    fn visit_signature(&mut self, signature: &syn::Signature) {
        self.calls.push((signature.ident.to_string(), HashSet::new()));
    }

    fn visit_expr_method_call(&mut self, call: &ExprMethodCall) {
        self.called(Some(call.method.to_string()));
        self.receivers.extend(Self::last_name(&call.receiver));
        visit::visit_expr_method_call(self, call);
    }

    fn visit_expr_call(&mut self, call: &syn::ExprCall) {
        self.called(Self::last_name(&call.func));
        visit::visit_expr_call(self, call);
    }

    fn visit_expr_repeat(&mut self, repeat: &syn::ExprRepeat) {
        self.initialisers.extend(Self::last_name(&repeat.expr));
        visit::visit_expr_repeat(self, repeat);
    }

    fn visit_item_static(&mut self, item: &syn::ItemStatic) {
        self.initialisers.extend(Self::last_name(&item.expr));
        visit::visit_item_static(self, item);
    }

    fn visit_field_value(&mut self, field: &syn::FieldValue) {
        self.initialisers.extend(Self::last_name(&field.expr));
        if let (syn::Member::Named(name), true) = (&field.member, Self::is_handover(&field.expr)) {
            self.handover_fields.insert(name.to_string());
        }
        visit::visit_field_value(self, field);
    }
}
