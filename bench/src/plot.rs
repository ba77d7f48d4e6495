//! Line charts in SVG.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use plotters::prelude::*;

const COLORS: [RGBColor; 4] =
    [RGBColor(0, 114, 178), RGBColor(213, 94, 0), RGBColor(0, 158, 115), RGBColor(204, 121, 167)];

#[derive(Debug, Args)]
pub struct Plots {
    /// Write SVG plots into this folder
    #[arg(long, value_name = "FOLDER")]
    plots: Option<PathBuf>,
}

pub struct Chart<'a> {
    pub title: &'a str,
    pub axes: [&'a str; 2],
    pub lines: Vec<(String, Vec<(f64, f64)>)>,
    /// Names for x = 0, 1, and so on. With them, the points are not joined.
    pub categories: &'a [&'a str],
}

impl Plots {
    pub fn write(&self, name: &str, chart: &Chart<'_>) -> Result<()> {
        let Some(folder) = &self.plots else { return Ok(()) };
        let path = folder.join(format!("{name}.svg"));
        let svg = draw(chart)?;
        std::fs::create_dir_all(folder)
            .and_then(|()| std::fs::write(&path, svg))
            .with_context(|| format!("cannot write {path:?}"))
    }
}

fn draw(chart: &Chart<'_>) -> Result<String> {
    let points = || chart.lines.iter().flat_map(|(_, points)| points);
    let (left, right) = points()
        .fold((f64::MAX, f64::MIN), |(left, right), point| (left.min(point.0), right.max(point.0)));
    let (margin, top) = (
        ((right - left) / 20.0).max(0.5),
        points().map(|point| point.1).fold(1e-9, f64::max) * 1.35,
    );
    let label = |x: &f64| match chart.categories {
        [] => x.to_string(),
        names => names.get(*x as usize).filter(|_| x.fract() == 0.0).unwrap_or(&"").to_string(),
    };
    let mut svg = String::new();
    {
        let page = SVGBackend::with_string(&mut svg, (720, 400)).into_drawing_area();
        page.fill(&WHITE)?;
        let mut builder = ChartBuilder::on(&page);
        builder
            .caption(chart.title, ("sans-serif", 20))
            .margin(12)
            .x_label_area_size(44)
            .y_label_area_size(76);
        let mut area = builder.build_cartesian_2d(left - margin..right + margin, 0.0..top)?;
        let mut mesh = area.configure_mesh();
        mesh.max_light_lines(0).label_style(("sans-serif", 15)).x_label_formatter(&label);
        mesh.x_desc(chart.axes[0]).y_desc(chart.axes[1]).draw()?;
        for ((name, points), color) in chart.lines.iter().zip(COLORS.into_iter().cycle()) {
            if chart.categories.is_empty() {
                area.draw_series(LineSeries::new(points.iter().copied(), color.stroke_width(2)))?;
            }
            let dot = move |point| Circle::new(point, 4, color.filled());
            let series = area
                .draw_series(points.iter().map(|&point| Circle::new(point, 4, color.filled())))?;
            series.label(name).legend(move |(x, y)| dot((x + 10, y)));
        }
        let mut legend = area.configure_series_labels();
        legend
            .position(SeriesLabelPosition::UpperRight)
            .label_font(("sans-serif", 15))
            .background_style(WHITE)
            .draw()?;
        page.present()?;
    }
    Ok(svg)
}
