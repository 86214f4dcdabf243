//! Throughput against threads, one panel for each kind of load.

use std::path::Path;

use plotters::prelude::*;

use crate::grid::{Grid, Row};
use crate::harness::Load;

const PANEL: (u32, u32) = (420, 300);
const LEGEND_HEIGHT: u32 = 30;

/// Rows with the same `panel` title go in one panel.
pub fn throughput(grid: &Grid, panel: impl Fn(&Load) -> String, path: &Path) -> anyhow::Result<()> {
    let panels: Vec<_> = grid.rows.chunk_by(|a, b| panel(&a.load) == panel(&b.load)).collect();
    let lines = panels.len().div_ceil(3);
    let page = SVGBackend::new(path, (3 * PANEL.0, lines as u32 * PANEL.1 + LEGEND_HEIGHT))
        .into_drawing_area();
    page.fill(&WHITE)?;
    let style = |column: usize| {
        if column == 0 {
            BLACK.stroke_width(3)
        } else {
            Palette99::pick(column + 2).stroke_width(2)
        }
    };

    let (legend, body) = page.split_vertically(LEGEND_HEIGHT);
    for (column, (contender, area)) in
        grid.contenders.iter().zip(legend.split_evenly((1, grid.contenders.len()))).enumerate()
    {
        area.draw(&PathElement::new([(6, 15), (20, 15)], style(column)))?;
        area.draw(&Text::new(contender.name, (24, 9), ("sans-serif", 15)))?;
    }
    for (rows, area) in panels.into_iter().zip(body.split_evenly((lines, 3))) {
        let top = rows
            .iter()
            .flat_map(|row| &row.results)
            .map(|result| result.rate / 1e6)
            .fold(0.0, f64::max);
        let mut chart = ChartBuilder::on(&area)
            .caption(panel(&rows[0].load), ("sans-serif", 17))
            .margin(12)
            .x_label_area_size(35)
            .y_label_area_size(55)
            .build_cartesian_2d(0..(rows.len() - 1).max(1), 0.0..top * 1.05)?;
        let threads = |position: &usize| {
            rows.get(*position).map_or(String::new(), |row| row.load.threads.to_string())
        };
        chart
            .configure_mesh()
            .light_line_style(TRANSPARENT)
            .y_labels(6)
            .x_label_formatter(&threads)
            .x_desc("threads")
            .y_desc("million a second")
            .draw()?;
        for column in (0..grid.contenders.len()).rev() {
            let point = |(position, row): (usize, &Row)| (position, row.results[column].rate / 1e6);
            chart
                .draw_series(LineSeries::new(rows.iter().enumerate().map(point), style(column)))?;
        }
    }
    page.present()?;
    eprintln!("plot: {}", path.display());
    Ok(())
}
