//! Holding the prefix: every write of the index goes through here.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::client::{Client, Condition, Outcome};
use crate::index::{self, Contents, INDEX, Id, Index};

/// An empty object, on which the server's conditional writes are tried out.
const PROBE: &str = "probe";
/// A stop waits no longer than this for the server. A successor then has to wait instead.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(2);
/// How often a write is redone because an earlier one of ours has landed late.
const MAX_REDOS: usize = 3;
const LOOKS_PER_RENEWAL: u32 = 8;

/// The index as the server has it.
pub(crate) struct Stored {
    pub index: Index,
    tag: String,
}

pub(crate) fn fetch(client: &Client) -> io::Result<Option<Stored>> {
    let Some(object) = client.get(INDEX)? else { return Ok(None) };
    Ok(Some(Stored { index: index::decode(INDEX, &object.bytes)?, tag: object.tag }))
}

/// Watches the index until its holder shows a sign of life, lets go, or has been silent for too
/// long. In the last two cases it returns the index to take over.
pub(crate) fn await_vacancy(client: &Client, first: Stored) -> io::Result<Option<Stored>> {
    if first.index.holder.is_none() {
        return Ok(Some(first));
    }
    let began = Instant::now();
    loop {
        thread::sleep(client.timing.renewal.min(client.timing.takeover) / LOOKS_PER_RENEWAL);
        // Taken before the request, whose answer may be slow, and so out of date.
        let is_overdue = began.elapsed() >= client.timing.takeover;
        let now = fetch(client)?.ok_or_else(|| io::Error::other("its index has been deleted"))?;
        let is_renewed = now.index.version != first.index.version;
        match now.index.holder {
            Some(_) if is_renewed => return Ok(None),
            Some(_) if !is_overdue => {}
            _ => return Ok(Some(now)),
        }
    }
}

fn check_conditions(client: &Client) -> io::Result<()> {
    client.put(PROBE, b"")?;
    for condition in [Condition::Absent, Condition::HasTag("\"0123456789abcdef0123456789abcdef\"")]
    {
        if !matches!(client.put_if(PROBE, b"", condition)?, Outcome::Unmet) {
            return Err(no_conditions());
        }
    }
    Ok(())
}

fn no_conditions() -> io::Error {
    io::Error::other(
        "the server does not honour conditional writes (If-Match and If-None-Match), without which \
         two bookkeepers could overwrite each other; upgrade it, or use another",
    )
}

fn lost() -> io::Error {
    io::Error::other("another bookkeeper has taken it over, or its index has been deleted")
}

struct Holder {
    client: Client,
    id: Id,
    /// What we last wrote, while we hold the prefix. Locked for the whole of a write.
    held: Mutex<Option<(Stored, Instant)>>,
    /// Has a lock of its own, so that asking never waits for the server.
    is_holding: Mutex<bool>,
}

impl Holder {
    /// Replaces the index that has this tag, or any later one of ours. `None` if there is another.
    fn swap(&self, tag: Option<&str>, index: Index) -> io::Result<Option<Stored>> {
        let index = Index { version: Id::random(), ..index };
        let (bytes, mut tag) = (index::encode(&index)?, tag.map(String::from));
        for _ in 0..=MAX_REDOS {
            let condition = tag.as_deref().map_or(Condition::Absent, Condition::HasTag);
            match self.client.put_if(INDEX, &bytes, condition)? {
                Outcome::Written { tag } => return Ok(Some(Stored { index, tag })),
                Outcome::Unsupported => break,
                Outcome::Unmet => match fetch(&self.client)? {
                    Some(found) if found.index == index => return Ok(Some(found)),
                    // A write that was reported as failed, so nothing has been built on it.
                    Some(found) if found.index.holder == Some(self.id) => tag = Some(found.tag),
                    _ => return Ok(None),
                },
            }
        }
        Err(no_conditions())
    }

    fn update(&self, change: impl FnOnce(&mut Index)) -> io::Result<()> {
        let mut held = self.held.lock();
        let (stored, _) = held.as_ref().ok_or_else(lost)?;
        let mut index = stored.index.clone();
        change(&mut index);
        let stored = self.swap(Some(&stored.tag), index)?;
        let is_written = stored.is_some();
        *held = stored.filter(|it| it.index.holder.is_some()).map(|it| (it, Instant::now()));
        *self.is_holding.lock() = held.is_some();
        if is_written { Ok(()) } else { Err(lost()) }
    }

    /// Renews the lease until the channel is closed, and then gives it up.
    fn keep(&self, stop: &mpsc::Receiver<()>) {
        let renewal = self.client.timing.renewal;
        let mut pause = renewal;
        while stop.recv_timeout(pause) == Err(RecvTimeoutError::Timeout) {
            let age = self.held.lock().as_ref().map(|(_, written_at)| written_at.elapsed());
            pause = renewal.saturating_sub(age.unwrap_or_default());
            if pause.is_zero() {
                // The folder's next call meets the same fault, and reports it.
                let is_renewed = self.update(|_| {}).is_ok();
                pause = if is_renewed { renewal } else { renewal / 2 };
            }
        }
        let _ = self.update(|index| index.holder = None);
    }
}

/// Renewed by a thread of its own, and given up when dropped.
pub(crate) struct Lease {
    holder: Arc<Holder>,
    /// Closing the first channel stops the thread, which closes the second as it ends.
    thread: Option<(mpsc::Sender<()>, mpsc::Receiver<()>)>,
    /// The index's writer when we last took the prefix.
    earlier_writer: Option<Id>,
}

impl Lease {
    pub fn new(client: Client) -> Self {
        let (held, is_holding) = Default::default();
        let holder = Arc::new(Holder { client, id: Id::random(), held, is_holding });
        Self { holder, thread: None, earlier_writer: None }
    }

    /// Takes the prefix, or makes sure of it. `None` if another bookkeeper has it.
    pub fn take(&mut self) -> io::Result<Option<Contents>> {
        self.start_thread()?;
        let (holder, client, id) = (&self.holder, &self.holder.client, self.holder.id);
        let mut held = holder.held.lock();
        let found = fetch(client)?;
        let was_ours = found.as_ref().is_some_and(|it| it.index.holder == Some(id));
        if !was_ours {
            (*held, *holder.is_holding.lock()) = (None, false);
        }
        let found = match found {
            Some(found) if was_ours => Some(found),
            Some(found) if self.is_superseded(&found.index)? => return Ok(None),
            Some(found) => match await_vacancy(client, found)? {
                Some(found) if !self.is_superseded(&found.index)? => Some(found),
                _ => return Ok(None),
            },
            None if self.earlier_writer.is_some() => None,
            None => {
                crate::files::check_unused(client)?;
                None
            }
        };
        if !was_ours {
            check_conditions(client)?;
        }
        let (tag, writer, contents) = match found {
            Some(Stored { index, tag }) => (Some(tag), index.writer, index.contents),
            None => (None, id, Contents::default()),
        };
        let index = Index { version: id, holder: Some(id), writer, contents: contents.clone() };
        *held = holder.swap(tag.as_deref(), index)?.map(|stored| (stored, Instant::now()));
        *holder.is_holding.lock() = held.is_some();
        if held.is_none() {
            return Ok(None);
        }
        self.earlier_writer = Some(writer);
        Ok(Some(contents))
    }

    /// Once a successor has written, we never take the prefix back. We would otherwise snatch it
    /// while that successor restarts.
    fn is_superseded(&self, index: &Index) -> io::Result<bool> {
        let Some(earlier) = self.earlier_writer else { return Ok(false) };
        let is_superseded = ![earlier, self.holder.id].contains(&index.writer);
        if is_superseded && index.holder.is_none() {
            return Err(io::Error::other(
                "another bookkeeper has taken it over and written to it, so this one leaves it \
                 alone until it is restarted",
            ));
        }
        Ok(is_superseded)
    }

    fn start_thread(&mut self) -> io::Result<()> {
        if self.thread.is_none() {
            let ((stop, stopped), (end, ended)) = (mpsc::channel(), mpsc::channel());
            let holder = self.holder.clone();
            thread::Builder::new().name("s3-lease".into()).spawn(move || {
                holder.keep(&stopped);
                drop(end);
            })?;
            self.thread = Some((stop, ended));
        }
        Ok(())
    }

    /// Gives up a prefix that we have only looked at, and that may be another bookkeeper's to come
    /// back to. One that we have written stays ours.
    pub fn release_if_unused(&self) {
        let holder = &self.holder;
        let is_unused =
            holder.held.lock().as_ref().is_some_and(|it| it.0.index.writer != holder.id);
        if is_unused && holder.update(|index| index.holder = None).is_err() {
            (*holder.held.lock(), *holder.is_holding.lock()) = (None, false);
        }
    }

    /// Fails if the prefix is known to be lost. Success proves nothing.
    pub fn check(&self) -> io::Result<()> {
        if *self.holder.is_holding.lock() { Ok(()) } else { Err(lost()) }
    }

    /// Success proves that nobody else has held the prefix since we took it.
    pub fn renew(&self) -> io::Result<()> {
        self.holder.update(|_| {})
    }

    /// After a failure, the server may have the old contents or the new.
    pub fn commit(&self, contents: Contents) -> io::Result<()> {
        self.holder.update(|index| (index.writer, index.contents) = (self.holder.id, contents))
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some((stop, ended)) = self.thread.take() {
            drop(stop);
            let _ = ended.recv_timeout(RELEASE_TIMEOUT);
        }
    }
}
