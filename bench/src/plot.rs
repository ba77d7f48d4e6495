//! Line charts in SVG.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use plotters::prelude::*;

const COLORS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(90, 90, 90),
];
/// Longer lines get no dots.
const MOST_DOTS: usize = 30;
/// The legend is below the chart, where it can hide nothing.
const CHART_HEIGHT: u32 = 400;
const LEGEND_ROW: i32 = 22;

#[derive(Debug, Args)]
pub struct Plots {
    /// Write SVG plots, and tables as JSON, into this folder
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
        self.save(&format!("{name}.svg"), &draw(chart)?)
    }

    /// One bar for each name, with its figure beside it.
    pub fn write_bars(&self, name: &str, title: &str, bars: &[(String, f64)]) -> Result<()> {
        self.save(&format!("{name}.svg"), &draw_bars(title, bars)?)
    }

    pub fn save(&self, name: &str, text: &str) -> Result<()> {
        let Some(folder) = &self.plots else { return Ok(()) };
        let path = folder.join(name);
        std::fs::create_dir_all(folder)
            .and_then(|()| std::fs::write(&path, text))
            .with_context(|| format!("cannot write {path:?}"))
    }
}

fn draw_bars(title: &str, bars: &[(String, f64)]) -> Result<String> {
    const LEFT: i32 = 200;
    const ROW: i32 = 30;
    let (mut svg, longest) = (String::new(), bars.iter().map(|bar| bar.1).fold(1e-9, f64::max));
    {
        let height = 56 + ROW as u32 * bars.len() as u32;
        let page = SVGBackend::with_string(&mut svg, (720, height)).into_drawing_area();
        page.fill(&WHITE)?;
        let font = |size| TextStyle::from(("sans-serif", size));
        page.draw_text(title, &font(20), (12, 12))?;
        for ((name, value), top) in bars.iter().zip((48..).step_by(ROW as usize)) {
            let right = LEFT + 1 + (value / longest * 440.0) as i32;
            let color = COLORS[if name.starts_with("libkv") { 0 } else { COLORS.len() - 1 }];
            page.draw(&Rectangle::new([(LEFT, top), (right, top + ROW - 8)], color.filled()))?;
            page.draw_text(name, &font(17), (12, top + 4))?;
            page.draw_text(&crate::summary::number(*value), &font(17), (right + 8, top + 4))?;
        }
        page.present()?;
    }
    Ok(svg)
}

fn draw(chart: &Chart<'_>) -> Result<String> {
    let points = || chart.lines.iter().flat_map(|(_, points)| points);
    let (left, right) = points()
        .fold((f64::MAX, f64::MIN), |(left, right), point| (left.min(point.0), right.max(point.0)));
    let (margin, top) = (
        ((right - left) / 20.0).max(0.5),
        points().map(|point| point.1).fold(1e-9, f64::max) * 1.1,
    );
    let label = |x: &f64| match chart.categories {
        [] => x.to_string(),
        names => names.get(*x as usize).filter(|_| x.fract() == 0.0).unwrap_or(&"").to_string(),
    };
    let places = legend_places(chart.lines.iter().map(|(name, _)| name.as_str()));
    let height = places.last().map_or(CHART_HEIGHT, |(_, y)| (y + LEGEND_ROW) as u32);
    let mut svg = String::new();
    {
        let page = SVGBackend::with_string(&mut svg, (720, height)).into_drawing_area();
        page.fill(&WHITE)?;
        let (above, _) = page.split_vertically(CHART_HEIGHT);
        let mut builder = ChartBuilder::on(&above);
        builder
            .caption(chart.title, ("sans-serif", 20))
            .margin(12)
            .x_label_area_size(44)
            .y_label_area_size(76);
        let mut area = builder.build_cartesian_2d(left - margin..right + margin, 0.0..top)?;
        let mut mesh = area.configure_mesh();
        mesh.max_light_lines(0).label_style(("sans-serif", 15)).x_label_formatter(&label);
        mesh.x_desc(chart.axes[0]).y_desc(chart.axes[1]).draw()?;
        let colored = chart.lines.iter().zip(COLORS.into_iter().cycle());
        for (((name, points), color), (x, y)) in colored.zip(places) {
            if chart.categories.is_empty() {
                area.draw_series(LineSeries::new(points.iter().copied(), color.stroke_width(2)))?;
            }
            area.draw_series(
                points
                    .iter()
                    .filter(|_| points.len() <= MOST_DOTS)
                    .map(|&point| Circle::new(point, 4, color.filled())),
            )?;
            page.draw(&Circle::new((x, y + 6), 4, color.filled()))?;
            page.draw_text(name, &TextStyle::from(("sans-serif", 15)), (x + 12, y))?;
        }
        page.present()?;
    }
    Ok(svg)
}

/// Where each entry starts. The viewer chooses the font, so this allows for a wide one.
fn legend_places<'a>(names: impl Iterator<Item = &'a str>) -> Vec<(i32, i32)> {
    const LEFT: i32 = 92;
    let (mut x, mut y, mut places) = (LEFT, CHART_HEIGHT as i32, Vec::new());
    for name in names {
        let width = 36 + 8 * name.chars().count() as i32;
        if x > LEFT && x + width > 720 {
            (x, y) = (LEFT, y + LEGEND_ROW);
        }
        places.push((x, y));
        x += width;
    }
    places
}
