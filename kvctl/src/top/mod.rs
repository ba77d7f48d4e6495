//! A live view of the cache.

mod hot;
mod sample;
mod view;

use std::io::{self, IsTerminal};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use kv_store::Store;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};

use crate::Verdict;
use crate::heap::Target;
use hot::HotView;
use sample::{Interval, Sample};

const PERIOD: Duration = Duration::from_secs(1);
/// The first rates come sooner.
const FIRST_PERIOD: Duration = Duration::from_millis(200);
const HISTORY: usize = 512;

pub fn run(target: &Target) -> Result<Verdict> {
    ensure!(io::stdout().is_terminal(), "top needs a terminal; scripts can use kvctl stats --json");
    let store = target.read()?;
    let result = watch(target, store, &mut ratatui::try_init()?);
    ratatui::restore();
    result.map(|()| Verdict::Yes)
}

fn watch(target: &Target, mut store: Store, terminal: &mut DefaultTerminal) -> Result<()> {
    let (mut last, mut history) = (Sample::of(&store), Vec::new());
    let mut hot: Option<HotView> = None;
    std::thread::sleep(FIRST_PERIOD);
    loop {
        let sample = Sample::of(&store);
        let interval = Interval::between(&last, &sample, &store);
        history.insert(0, interval.calls_per_second as u64);
        history.truncate(HISTORY);
        let pools = crate::pools::readable(&target.folder);
        while let Some(left) = (sample.at + PERIOD).checked_duration_since(Instant::now()) {
            terminal.draw(|frame| {
                let body = view::draw_title(frame, target, &store, hot.is_some());
                match &mut hot {
                    Some(hot) => hot.draw(frame, body),
                    None => view::draw(frame, body, target, &store, &interval, &history, &pools),
                }
            })?;
            if !event::poll(left)? {
                continue;
            }
            let event = event::read()?;
            if asks_to_quit(&event) {
                return Ok(());
            }
            if event.as_key_press_event().is_some_and(|key| key.code == KeyCode::Char('h')) {
                hot = hot.is_none().then(|| HotView::open(target));
            }
        }
        last = sample;
        if (store.is_retired() || !store.keeper().is_raised())
            && let Ok(newer) = target.read()
            && newer.superblock() != store.superblock()
        {
            (last, store) = (Sample::of(&newer), newer);
            std::thread::sleep(FIRST_PERIOD);
        }
    }
}

fn asks_to_quit(event: &Event) -> bool {
    event.as_key_press_event().is_some_and(|key| match key.code {
        KeyCode::Char('c') => key.modifiers.contains(KeyModifiers::CONTROL),
        code => matches!(code, KeyCode::Char('q' | 'Q') | KeyCode::Esc),
    })
}
