//! What a lint found.

use std::ops::Range;

use proc_macro2::Span;

use crate::syntax::{self, Source};

const ALLOW: &str = "gomutex-allow:";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Lint {
    CrossThreadUnlock,
    CopiedGuard,
    ConstLock,
    DoubleLock,
    UnlockWithoutLock,
    HeldOnReturn,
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
        }
    }

    pub(super) fn allow_comment(self) -> String {
        format!("// {ALLOW} {}", self.name())
    }
}

/// A finding in terms of a syntax tree.
pub(super) struct Finding {
    pub(super) lint: Lint,
    pub(super) message: String,
    pub(super) primary: (Span, &'static str),
    /// The other place that is involved, in the same file.
    pub(super) secondary: Option<(Span, &'static str)>,
    pub(super) help: String,
}

/// A finding that has outlived its syntax tree.
pub(super) struct Diagnostic {
    pub(super) lint: Lint,
    pub(super) message: String,
    pub(super) help: String,
    pub(super) path: String,
    /// The primary one first.
    pub(super) places: Vec<Place>,
    /// The whole lines that the places span, and the number of the first.
    pub(super) excerpt: String,
    pub(super) first_line: usize,
}

pub(super) struct Place {
    pub(super) label: &'static str,
    /// Lines and columns count from 1, columns in characters.
    pub(super) start: (usize, usize),
    pub(super) end: (usize, usize),
    /// Bytes of the excerpt.
    pub(super) bytes: Range<usize>,
}

impl Diagnostic {
    pub(super) fn order(&self) -> (&str, (usize, usize), Lint) {
        (&self.path, self.places[0].start, self.lint)
    }
}

impl Finding {
    /// Returns `None` if a comment allows the finding.
    pub(super) fn locate(self, source: &Source) -> Option<Diagnostic> {
        let text = &source.text;
        let line_start =
            |offset: usize| text[..offset].rfind('\n').map_or(0, |newline| newline + 1);
        let line_end = |offset: usize| {
            text[offset..].find('\n').map_or(text.len(), |newline| offset + newline)
        };

        let at = self.primary.0.byte_range().start;
        let comments_above = text[..line_start(at)]
            .lines()
            .rev()
            .take_while(|line| line.trim_start().starts_with("//"));
        if comments_above.chain([&text[at..line_end(at)]]).any(|line| self.is_allowed_by(line)) {
            return None;
        }

        let spans: Vec<_> = [self.primary].into_iter().chain(self.secondary).collect();
        let first = line_start(spans.iter().map(|(span, _)| span.byte_range().start).min()?);
        let last = line_end(spans.iter().map(|(span, _)| span.byte_range().end).max()?);
        let place = |&(span, label): &(Span, _)| Place {
            label,
            start: (span.start().line, span.start().column + 1),
            end: (span.end().line, span.end().column + 1),
            bytes: span.byte_range().start - first..span.byte_range().end - first,
        };
        Some(Diagnostic {
            lint: self.lint,
            message: self.message,
            help: self.help,
            path: syntax::shown(&source.path).display().to_string(),
            places: spans.iter().map(place).collect(),
            excerpt: text[first..last].to_owned(),
            first_line: spans.iter().map(|(span, _)| span.start().line).min()?,
        })
    }

    fn is_allowed_by(&self, line: &str) -> bool {
        let names = line.split_once("//").and_then(|(_, comment)| comment.split_once(ALLOW));
        names.is_some_and(|(_, names)| {
            names
                .split(|c: char| !c.is_alphanumeric() && c != '_')
                .any(|name| name == self.lint.name())
        })
    }
}
