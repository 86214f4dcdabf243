//! What a lint found.

use super::ids::Spot;
use super::summary::Chain;

const ALLOW: &str = "gomutex-allow:";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Lint {
    CrossThreadUnlock,
    CopiedGuard,
    ConstLock,
    DoubleLock,
    UnlockWithoutLock,
    HeldOnReturn,
    HeldAcrossAwait,
    LockOrder,
}

impl Lint {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::CrossThreadUnlock => "cross_thread_unlock",
            Self::CopiedGuard => "copied_guard",
            Self::ConstLock => "const_lock",
            Self::DoubleLock => "double_lock",
            Self::UnlockWithoutLock => "unlock_without_lock",
            Self::HeldOnReturn => "held_on_return",
            Self::HeldAcrossAwait => "held_across_await",
            Self::LockOrder => "lock_order",
        }
    }

    pub(super) fn allow_comment(self) -> String {
        format!("// {ALLOW} {}", self.name())
    }

    pub(super) fn is_allowed_by(self, line: &str) -> bool {
        let names = line.split_once("//").and_then(|(_, comment)| comment.split_once(ALLOW));
        names.is_some_and(|(_, names)| {
            names.split(|c: char| !c.is_alphanumeric() && c != '_').any(|name| name == self.name())
        })
    }
}

pub(super) struct Finding {
    pub(super) lint: Lint,
    pub(super) message: String,
    /// Each with its label. The finding is at the first.
    pub(super) places: Vec<(Spot, String)>,
    pub(super) help: String,
}

impl Finding {
    pub(super) fn new<'a>(
        lint: Lint,
        message: impl Into<String>,
        places: impl IntoIterator<Item = (Spot, &'a str)>,
        help: impl Into<String>,
    ) -> Self {
        let places = places.into_iter().map(|(spot, label)| (spot, label.into())).collect();
        Self { lint, message: message.into(), places, help: help.into() }
    }
}

/// Labels for the calls of a chain, and `last` for its end.
pub(super) fn chain_labels(chain: &Chain, last: &str) -> Vec<(Spot, String)> {
    let label = |(step, spot): (usize, &Spot)| match (step, chain.0.len() - step) {
        (0, 1) => (*spot, last.into()),
        (_, 1) => (*spot, format!("{}. {last}", step + 1)),
        (0, _) => (*spot, "1. this call leads to the lock".into()),
        _ => (*spot, format!("{}. through this call", step + 1)),
    };
    chain.0.iter().enumerate().map(label).collect()
}
