//! The screen. It fits 80x24, and 40x24 with fewer columns. More room goes to segments and clients.

use bytesize::ByteSize;
use kv_store::{Counter, SegmentUse, Stats, Store};
use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::{Color, Stylize};
use ratatui::text::{Line, Span};
use ratatui::widgets::{Block, Borders, Paragraph, RenderDirection, Row, Sparkline, Table};

use super::sample::Interval;
use crate::heap::Target;
use crate::pools;

const USES: [(SegmentUse, &str, Color); 4] = [
    (SegmentUse::Index, "index", Color::Magenta),
    (SegmentUse::Proven, "proven", Color::Green),
    (SegmentUse::New, "new", Color::Cyan),
    (SegmentUse::Free, "free", Color::DarkGray),
];

pub fn is_narrow(area: Rect) -> bool {
    area.width < 76
}

/// A table's columns, without those that a narrow screen does without.
fn fitting<T>(area: Rect, columns: [T; 6], dropped: [usize; 2]) -> impl Iterator<Item = T> {
    let is_kept = move |column: &usize| !is_narrow(area) || !dropped.contains(column);
    (0..).zip(columns).filter(move |(column, _)| is_kept(column)).map(|(_, cell)| cell)
}

/// Returns the rest of the screen.
pub fn draw_title(frame: &mut Frame<'_>, target: &Target, store: &Store, shows_hot: bool) -> Rect {
    let [title, body] = Layout::vertical([Length(1), Fill(1)]).areas(frame.area());
    let [name, keys] = Layout::horizontal([Fill(1), Length(20)]).areas(title);
    let warning = if store.keeper().is_raised() || store.is_standalone() {
        ""
    } else if is_narrow(title) {
        "no bookkeeper  "
    } else {
        "no bookkeeper is running  "
    };
    let path = target.heap().display().to_string().escape_debug().to_string();
    let parts = match is_narrow(title) {
        true => vec![warning.red().bold(), target.pool.as_str().bold()],
        false => vec!["libkv  ".bold(), warning.red().bold(), path.into()],
    };
    frame.render_widget(Line::from(parts), name);
    let help = if shows_hot { "h overview, q quits" } else { "h hot keys, q quits" };
    frame.render_widget(Line::from(help).dim().right_aligned(), keys);
    body
}

pub fn draw(
    frame: &mut Frame<'_>,
    area: Rect,
    target: &Target,
    store: &Store,
    interval: &Interval,
    history: &[u64],
    pools: &[(String, Stats)],
) {
    let is_shared = pools.len() > 1 || store.settings().time_misses;
    let pool_rows =
        if is_shared { (2 + pools.len() as u16).min(frame.area().height / 3) } else { 0 };
    let heights = match is_narrow(area) {
        true => [Length(12), Length(2), Length(pool_rows), Fill(1), Fill(2)],
        false => [Length(6), Length(3), Length(pool_rows), Fill(2), Fill(3)],
    };
    let [figures, calls, shares, segments, clients] = Layout::vertical(heights).areas(area);
    draw_pools(frame, shares, pools, &target.pool);
    draw_figures(frame, figures, interval);
    let peak = history.iter().take(calls.width.into()).max().copied().unwrap_or(0);
    let heading =
        format!("{} calls a second, peak {}", short(interval.calls_per_second), short(peak as f64));
    let graph =
        Sparkline::default().data(history).max(peak).direction(RenderDirection::RightToLeft);
    frame.render_widget(graph.cyan().block(section(heading)), calls);
    draw_segments(frame, segments, interval);
    draw_clients(frame, clients, interval);
}

pub fn section<'a>(title: impl Into<Line<'a>>) -> Block<'a> {
    let mut title = title.into().reset().bold();
    title.push_span(" ");
    Block::new().borders(Borders::TOP).border_style(Color::DarkGray).title(title)
}

/// At most three digits.
fn short(number: f64) -> String {
    let units = [(1e9, "G"), (1e6, "M"), (1e3, "k")];
    match units.into_iter().find(|(size, _)| number >= size * 0.9995) {
        Some((size, unit)) if number < size * 9.995 => format!("{:.2}{unit}", number / size),
        Some((size, unit)) if number < size * 99.95 => format!("{:.1}{unit}", number / size),
        Some((size, unit)) => format!("{:.0}{unit}", number / size),
        None => format!("{number:.0}"),
    }
}

fn percent(part: f64, whole: f64) -> String {
    if whole > 0.0 { format!("{:.1}%", 100.0 * part / whole) } else { "-".into() }
}

fn draw_figures(frame: &mut Frame<'_>, area: Rect, interval: &Interval) {
    use Counter::*;
    let (stats, rate) = (&interval.stats, |counters: &[Counter]| short(interval.rate(counters)));
    let (total, size) =
        (|counter| stats.count(counter) as f64, |bytes| ByteSize(bytes).to_string());
    let columns = [
        (
            "each second",
            [
                ("get", rate(&[GetHits, GetMisses])),
                ("set", rate(&[Sets])),
                ("delete", rate(&[DeleteHits, DeleteMisses])),
                ("incr, decr", rate(&[IncrHits, IncrMisses, DecrHits, DecrMisses])),
                ("touch", rate(&[TouchHits, TouchMisses])),
            ],
        ),
        (
            "hits",
            [
                ("now", percent(interval.rate(&[GetHits]), interval.rate(&[GetHits, GetMisses]))),
                ("ever", percent(total(GetHits), total(GetHits) + total(GetMisses))),
                ("items", short(total(Items))),
                ("evicted/s", rate(&[Evictions])),
                ("expired/s", rate(&[Reclaimed])),
            ],
        ),
        (
            "memory",
            [
                ("heap", size(stats.held_bytes)),
                ("items", size(stats.count(Bytes))),
                ("index", size(stats.index_bytes)),
                ("free", size(stats.free_segments * stats.segment_bytes)),
                ("moved/s", size(interval.rate(&[BytesMoved]) as u64)),
            ],
        ),
        (
            "trouble, ever",
            [
                ("time-outs", short(total(LockTimeouts))),
                ("repairs", short(total(Repairs))),
                ("damage", short(total(DamageFound))),
                ("heap full", short(total(NoMemory))),
                ("too large", short(total(TooLarge))),
            ],
        ),
    ];
    let (down, across) = if is_narrow(area) { (2, 2) } else { (1, 4) };
    let rows = Layout::vertical(vec![Fill(1); down]).split(area);
    let row = Layout::horizontal(vec![Fill(1); across]).spacing(2);
    let areas = rows.iter().flat_map(|&area| row.split(area).to_vec());
    for ((title, rows), area) in columns.into_iter().zip(areas) {
        let width = usize::from(area.width.min(24));
        let lines = rows.map(|(name, value)| {
            Line::from(format!("{name}{value:>0$}", width.saturating_sub(name.len())))
        });
        frame.render_widget(Paragraph::new(lines.to_vec()).block(section(title)), area);
    }
}

/// A cell stands for one or more segments, and is as high as they are full of live bytes.
fn draw_segments(frame: &mut Frame<'_>, area: Rect, interval: &Interval) {
    let (segments, segment_bytes) = (&interval.segments, interval.stats.segment_bytes as usize);
    let mut title = Line::from(match is_narrow(area) {
        true => "seg".into(),
        false => format!("segments of {}:", ByteSize(segment_bytes as u64)),
    });
    for (purpose, name, color) in USES {
        let count = segments.iter().filter(|(seen, _)| *seen == purpose).count();
        title.push_span(format!(" {count} {name}").fg(color));
    }
    let (width, height) =
        (usize::from(area.width.max(1)), usize::from(area.height.saturating_sub(1).max(1)));
    let cells = segments.chunks(segments.len().div_ceil(width * height).max(1)).map(|group| {
        let (purpose, live) = group[group.len() / 2];
        let color =
            USES.iter().find(|(known, ..)| *known == purpose).map_or(Color::Reset, |it| it.2);
        let height = ["▁", "▂", "▃", "▄", "▅", "▆", "▇"][(live * 7 / segment_bytes).min(6)];
        if purpose == SegmentUse::Free { "·" } else { height }.fg(color)
    });
    let cells: Vec<Span<'_>> = cells.collect();
    let lines: Vec<_> = cells.chunks(width).map(|row| Line::from(row.to_vec())).collect();
    frame.render_widget(Paragraph::new(lines).block(section(title)), area);
}

fn draw_pools(frame: &mut Frame<'_>, area: Rect, pools: &[(String, Stats)], shown: &str) {
    // The budget and the gain.
    const DROPPED: [usize; 2] = [2, 5];
    let cells = |texts: [String; 6]| {
        let aligned = |(column, text)| {
            if column == 0 { Line::from(text) } else { Line::from(text).right_aligned() }
        };
        Row::new(fitting(area, texts, DROPPED).enumerate().map(aligned))
    };
    let rows = pools.iter().map(|(name, stats)| {
        let row = cells(pools::row(name, stats));
        if name == shown { row.bold() } else { row }
    });
    let (name, spacing) = if is_narrow(area) { (Fill(1), 1) } else { (Length(16), 2) };
    let widths = [name, Length(10), Length(10), Length(10), Length(6), Length(18)];
    let table = Table::new(rows, fitting(area, widths, DROPPED)).column_spacing(spacing);
    frame.render_widget(
        table.header(cells(pools::HEADINGS.map(String::from)).dim()).block(section("pools")),
        area,
    );
}

fn draw_clients(frame: &mut Frame<'_>, area: Rect, interval: &Interval) {
    // The user and the mode.
    const DROPPED: [usize; 2] = [1, 3];
    let right = |text: String| Line::from(text).right_aligned();
    let rows = interval.clients.iter().take(area.height.into()).map(|(client, rate)| {
        Row::new(fitting(
            area,
            [
                right(client.pid.to_string()),
                right(client.uid.to_string()),
                client.printable_name().into(),
                client.protection.to_string().into(),
                right(short(*rate)),
                right(percent(*rate, interval.calls_per_second)),
            ],
            DROPPED,
        ))
    });
    let header = [
        right("pid".into()),
        right("uid".into()),
        "name".into(),
        "mode".into(),
        right("calls/s".into()),
        right("share".into()),
    ];
    let (name, spacing) = if is_narrow(area) { (Fill(1), 1) } else { (Length(18), 2) };
    let widths = [Length(8), Length(6), name, Length(11), Length(8), Length(7)];
    let table = Table::new(rows, fitting(area, widths, DROPPED))
        .column_spacing(spacing)
        .header(Row::new(fitting(area, header, DROPPED)).dim());
    frame.render_widget(
        table.block(section(format!("{} attached, the busiest first", interval.clients.len()))),
        area,
    );
}
