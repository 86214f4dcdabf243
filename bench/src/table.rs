//! Markdown tables that also line up in a terminal.

pub struct Table {
    title: String,
    rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new<'a>(title: &str, headings: impl IntoIterator<Item = &'a str>) -> Self {
        Self { title: title.into(), rows: vec![headings.into_iter().map(Into::into).collect()] }
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = String>) {
        self.rows.push(cells.into_iter().collect());
    }

    pub fn print(&self) {
        let width = |column: usize| {
            self.rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0).max(3)
        };
        let widths: Vec<_> = (0..self.rows[0].len()).map(width).collect();
        let rule: Vec<_> =
            widths.iter().map(|width| format!("{}:", "-".repeat(width - 1))).collect();
        println!("\n### {}\n", self.title);
        for row in [&self.rows[0], &rule].into_iter().chain(&self.rows[1..]) {
            let cells: Vec<_> =
                row.iter().zip(&widths).map(|(cell, width)| format!("{cell:>width$}")).collect();
            println!("| {} |", cells.join(" | "));
        }
    }
}

/// Three significant digits.
pub fn figure(value: f64) -> String {
    let decimals = (2.0 - value.log10().floor()).clamp(0.0, 4.0) as usize;
    format!("{value:.decimals$}")
}

pub fn ratio(value: f64) -> String {
    if value.is_nan() { "–".into() } else { format!("{value:.2}") }
}

pub fn time(nanos: f64) -> String {
    match nanos {
        1e6.. => format!("{} ms", figure(nanos / 1e6)),
        1e3.. => format!("{} µs", figure(nanos / 1e3)),
        _ => format!("{nanos:.0} ns"),
    }
}
