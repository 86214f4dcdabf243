//! Diagnostics for people and for tools.

use std::borrow::Cow;

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};
use serde_json::json;

use super::locate::{Diagnostic, Place};

/// How findings are written.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Format {
    /// As a compiler's warnings, with colour codes. The function makes the user's own text safe for a
    /// terminal.
    Human(Escape),
    /// One JSON object a line.
    Json,
}

type Escape = fn(&str) -> Cow<'_, str>;

pub(super) fn render(diagnostic: &Diagnostic<'_>, format: Format) -> String {
    match format {
        Format::Human(printable) => format!("{}\n\n", human(diagnostic, printable)),
        Format::Json => format!("{}\n", json(diagnostic)),
    }
}

fn human(diagnostic: &Diagnostic<'_>, printable: Escape) -> String {
    // Places that are close together share a snippet.
    let is_near =
        |a: &Place<'_>, b: &Place<'_>| a.path == b.path && a.start.0.abs_diff(b.start.0) <= 40;
    let mut groups = Vec::<Vec<&Place<'_>>>::new();
    for place in &diagnostic.places {
        match groups.iter_mut().find(|group| is_near(group[0], place)) {
            Some(group) => group.push(place),
            None => groups.push(vec![place]),
        }
    }
    let snippets = groups.iter().map(|group| {
        let first = group.iter().map(|place| place.start.0).min().unwrap_or(1);
        let last = group.iter().map(|place| place.end.0).max().unwrap_or(first);
        let (file, bytes) = (group[0].file, group[0].file.lines(first, last));
        let annotations = group.iter().map(|place| {
            let is_primary = std::ptr::eq(*place, &diagnostic.places[0]);
            let kind = if is_primary { AnnotationKind::Primary } else { AnnotationKind::Context };
            let span = place.bytes.start - bytes.start..place.bytes.end - bytes.start;
            kind.span(span).label(printable(&place.label))
        });
        let snippet = Snippet::source(&file.text[bytes.clone()]).line_start(first);
        snippet.path(printable(&group[0].path)).annotations(annotations)
    });
    let allow = format!(
        "if this is deliberate, put `{}` on the line above",
        diagnostic.lint.allow_comment()
    );
    let group =
        (Level::WARNING.primary_title(printable(&diagnostic.message)).id(diagnostic.lint.name()))
            .elements(snippets)
            .element(Level::HELP.message(printable(&diagnostic.help)))
            .element(Level::NOTE.message(allow));
    Renderer::styled().render(&[group])
}

fn json(diagnostic: &Diagnostic<'_>) -> serde_json::Value {
    let place = |Place { path, label, start, end, .. }: &Place<'_>| json!({ "file": path, "line": start.0, "column": start.1, "end_line": end.0, "end_column": end.1, "label": label });
    let primary = &diagnostic.places[0];
    json!({
        "lint": diagnostic.lint.name(),
        "message": diagnostic.message,
        "help": diagnostic.help,
        "file": primary.path,
        "line": primary.start.0,
        "column": primary.start.1,
        "spans": diagnostic.places.iter().map(place).collect::<Vec<_>>(),
    })
}
