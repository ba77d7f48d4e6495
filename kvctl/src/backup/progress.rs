//! Progress on standard error: a bar on a terminal, and elsewhere a line now and then.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// A shorter run prints no line.
const FIRST_LINE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// Returns a function that takes how much is done, and how much there is. The bar goes with it.
pub fn progress(doing: &'static str) -> impl FnMut(u64, u64) {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {percent}%, {eta} left");
    let bar = ProgressBar::no_length()
        .with_style(style.expect("the template is valid"))
        .with_message(doing)
        .with_finish(ProgressFinish::AndClear);
    let (began, mut due) = (Instant::now(), FIRST_LINE);
    move |done, all| {
        if !bar.is_hidden() {
            if bar.length() != Some(all) {
                bar.set_length(all);
            }
            return bar.set_position(done);
        }
        let elapsed = began.elapsed();
        if elapsed >= due {
            due = elapsed + elapsed.min(LONGEST_PAUSE);
            note(&format!("{doing}: {}% after {} s", 100 * done / all.max(1), elapsed.as_secs()));
        }
    }
}

pub fn note(text: &str) {
    let _ = writeln!(io::stderr(), "{text}");
}
