//! The view of hot keys and prefixes. A thread looks again and again, but only while it is shown.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use kv_control::Folder;
use ratatui::Frame;
use ratatui::layout::Constraint::{Fill, Length};
use ratatui::layout::{Layout, Rect};
use ratatui::style::Stylize;
use ratatui::text::Line;
use ratatui::widgets::{Paragraph, Wrap};

use super::view::{is_narrow, section};
use crate::heap::Target;
use crate::hot::{self, Hot, Report};

/// Between two looks. It lets another kvctl have its turn.
const PAUSE: Duration = Duration::from_secs(1);

pub struct HotView {
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
    reports: mpsc::Receiver<Result<Report, String>>,
    /// Or what to show in its place.
    latest: Result<Report, String>,
}

impl HotView {
    pub fn open(target: &Target) -> Self {
        let target = Target { folder: Folder::at(target.folder.path()), pool: target.pool.clone() };
        let (stop, (sender, reports)) = (Arc::new(AtomicBool::new(false)), mpsc::channel());
        let is_stopped = stop.clone();
        let thread = thread::spawn(move || {
            while !is_stopped.load(Relaxed) {
                let report = hot::look(&target, &Hot::for_top(), &is_stopped);
                let _ = sender.send(report.map_err(|error| format!("{error:#}")));
                thread::park_timeout(PAUSE);
            }
        });
        Self { stop, thread: Some(thread), reports, latest: Err("looking...".into()) }
    }

    pub fn draw(&mut self, frame: &mut Frame<'_>, area: Rect) {
        if let Some(newer) = self.reports.try_iter().last() {
            self.latest = newer;
        }
        let message = |text: &str| Paragraph::new(text.to_owned()).wrap(Wrap { trim: true });
        let report = match &self.latest {
            Ok(report) => report,
            Err(text) => return frame.render_widget(message(text), area),
        };
        let (notes, is_narrow) = (report.notes(), is_narrow(area));
        let note_rows = notes.len() as u16 * if is_narrow { 3 } else { 1 };
        let [keys, prefixes, foot] =
            Layout::vertical([Fill(3), Fill(2), Length(note_rows)]).areas(area);
        let ranking = report.failure().map_or_else(|| table(report.key_lines(is_narrow)), message);
        frame.render_widget(ranking.block(section("the most-read keys")), keys);
        let sizes = table(report.prefix_lines(is_narrow));
        frame.render_widget(sizes.block(section("the largest prefixes")), prefixes);
        frame.render_widget(message(&notes.join("\n")).dim(), foot);
    }
}

fn table(lines: Vec<String>) -> Paragraph<'static> {
    let styled = |(row, text)| if row == 0 { Line::from(text).dim() } else { Line::from(text) };
    Paragraph::new(Vec::from_iter(lines.into_iter().enumerate().map(styled)))
}

/// Waits for the thread, so that its watches end in order.
impl Drop for HotView {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
        if let Some(thread) = self.thread.take() {
            thread.thread().unpark();
            let _ = thread.join();
        }
    }
}
