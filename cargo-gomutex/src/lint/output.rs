//! Diagnostics for people and for tools.

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};
use gomutex_trace::text::printable;
use serde_json::json;

use super::finding::{Diagnostic, Place};
use crate::cli::Format;

pub(super) fn render(diagnostic: &Diagnostic, format: Format) -> String {
    match format {
        Format::Human => format!("{}\n\n", human(diagnostic)),
        Format::Json => format!("{}\n", json(diagnostic)),
    }
}

fn human(diagnostic: &Diagnostic) -> String {
    let kinds = [AnnotationKind::Primary, AnnotationKind::Context];
    let annotations = diagnostic
        .places
        .iter()
        .zip(kinds)
        .map(|(place, kind)| kind.span(place.bytes.clone()).label(place.label));
    let snippet = Snippet::source(&diagnostic.excerpt)
        .line_start(diagnostic.first_line)
        .path(printable(&diagnostic.path));
    let allow = format!(
        "if this is deliberate, put `{}` on the line above",
        diagnostic.lint.allow_comment()
    );
    let group =
        (Level::WARNING.primary_title(printable(&diagnostic.message)).id(diagnostic.lint.name()))
            .element(snippet.annotations(annotations))
            .element(Level::HELP.message(printable(&diagnostic.help)))
            .element(Level::NOTE.message(allow));
    Renderer::styled().render(&[group])
}

fn json(diagnostic: &Diagnostic) -> serde_json::Value {
    let place = |Place { label, start, end, .. }: &Place| json!({ "line": start.0, "column": start.1, "end_line": end.0, "end_column": end.1, "label": label });
    let primary = &diagnostic.places[0];
    json!({
        "lint": diagnostic.lint.name(),
        "message": diagnostic.message,
        "help": diagnostic.help,
        "file": diagnostic.path,
        "line": primary.start.0,
        "column": primary.start.1,
        "spans": diagnostic.places.iter().map(place).collect::<Vec<_>>(),
    })
}
