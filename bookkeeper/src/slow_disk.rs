//! Looking at a disk without hanging with it.

use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

const TIMEOUT: Duration = Duration::from_secs(2);
/// Many folders may lie on the disk that hangs.
const TIMEOUT_BESIDE_A_HANG: Duration = Duration::from_millis(200);

/// The questions that have had no answer yet, and when each was asked.
static PENDING: Mutex<Vec<(PathBuf, Instant)>> = Mutex::new(Vec::new());

/// Runs `question` in a thread of its own. `None` if it takes too long, or an earlier one about this
/// path still does.
pub fn ask<T: Send + 'static>(
    path: &Path,
    question: impl FnOnce(&Path) -> T + Send + 'static,
) -> Option<T> {
    let (entry, mut timeout) = ((path.to_owned(), Instant::now()), TIMEOUT);
    let mut pending = PENDING.lock();
    for (other, _) in pending.iter().filter(|(_, asked_at)| asked_at.elapsed() >= TIMEOUT) {
        if other == path {
            return None;
        }
        timeout = TIMEOUT_BESIDE_A_HANG;
    }
    let ((sender, receiver), its_entry) = (mpsc::channel(), entry.clone());
    let run = move || {
        let answer = question(&its_entry.0);
        PENDING.lock().retain(|other| *other != its_entry);
        let _ = sender.send(answer);
    };
    thread::Builder::new().name("disk".into()).spawn(run).ok()?;
    pending.push(entry);
    drop(pending);
    receiver.recv_timeout(timeout).ok()
}
