//! Deleting by prefix. Each step passes the gate on its own: it lists the matching keys of one
//! bucket, which takes no lock, or it deletes a batch of them.

use kv_control::Call;
use kv_store::{KeyBatch, KeyCursor, KeyList, Listed, Observer, Reader, Store};

use crate::client::are_safe;
use crate::session::Query;
use crate::{Client, Error, MAX_KEY_BYTES, Result};

/// How many scans a call makes if the heap is replaced during each.
const MOST_SCANS: usize = 3;

impl Client {
    /// Removes every item whose key starts with these bytes, and returns how many that were.
    ///
    /// It scans all keys, so it takes time in proportion to their number, but it delays nobody. It
    /// is not atomic: every key that is there throughout goes, even if the heap is resized, while
    /// one that is stored meanwhile may stay.
    ///
    /// ```
    /// # let _bookkeeper = kv_tests::for_doc_test();
    /// # let cache = libkv_client::Client::attach()?;
    /// for key in ["user:7:name", "user:7:mail", "user:70:name"] {
    ///     cache.set(key, "text")?;
    /// }
    /// assert_eq!(cache.delete_prefix("user:7:")?, 2);
    /// # Ok::<(), libkv_client::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::KeyLength`] unless the prefix is as long as a key may be. So an empty one removes
    /// nothing: that is for [`Client::flush`]. After most other errors some of the items may have
    /// gone, and another call removes the rest.
    pub fn delete_prefix(&self, prefix: impl AsRef<[u8]>) -> Result<u64> {
        self.delete_prefix_while(prefix.as_ref(), &mut || true)
    }

    /// Asks `goes_on` between its steps, and fails as soon as that says no.
    #[doc(hidden)]
    pub fn delete_prefix_while(
        &self,
        prefix: &[u8],
        goes_on: &mut dyn FnMut() -> bool,
    ) -> Result<u64> {
        if !(1..=MAX_KEY_BYTES).contains(&prefix.len()) {
            return Err(Error::KeyLength { len: prefix.len() });
        }
        let mut heap = self.query(are_safe([prefix]), Describe, Ok)?;
        let mut deleter = Deleter::new(self)?;
        for scan in 1..=MOST_SCANS {
            let is_complete = deleter.scan(prefix, goes_on)?;
            // Even if nothing matched, since the absence of a key may not be on disk yet.
            if heap.syncs_always {
                self.sync()?;
            }
            // A heap that was restored from its backup may have keys again that we had deleted.
            let before = std::mem::replace(&mut heap, self.query(true, Describe, Ok)?);
            if is_complete && (heap == before || scan == MOST_SCANS) {
                return Ok(deleter.deleted);
            }
        }
        Err(Error::Contended)
    }
}

struct Deleter<'a> {
    client: &'a Client,
    /// `None` if our writes go through a bookkeeper that is too old to know batches.
    batch: Option<KeyBatch>,
    deleted: u64,
}

impl<'a> Deleter<'a> {
    /// Sends an empty batch, so a client that may not write is refused even if no key matches.
    fn new(client: &'a Client) -> Result<Self> {
        let batch = match send(client, &[]) {
            Ok(_) => Some(KeyBatch::default()),
            // A bookkeeper hangs up on a call that it does not know.
            Err(Error::Interrupted) => None,
            Err(error) => return Err(error),
        };
        Ok(Self { client, batch, deleted: 0 })
    }

    /// False if the heap was made anew, so that the scan lost its place.
    fn scan(&mut self, prefix: &[u8], goes_on: &mut dyn FnMut() -> bool) -> Result<bool> {
        let (mut cursor, mut list) = (KeyCursor::default(), KeyList::default());
        while goes_on() {
            let step = ListMatches { prefix, cursor: &mut cursor, list: &mut list };
            match self.client.query(true, step, Ok)? {
                Listed::Keys => list.iter().try_for_each(|(key, _)| self.delete(key))?,
                Listed::NeedsRoom => list.try_grow().map_err(std::io::Error::from)?,
                Listed::End => return self.send_batch().map(|()| true),
                Listed::OtherHeap => return Ok(false),
            }
        }
        Err(std::io::Error::from(std::io::ErrorKind::Interrupted).into())
    }

    fn delete(&mut self, key: &[u8]) -> Result<()> {
        if self.batch.as_mut().is_some_and(|batch| batch.push(key)) {
            return Ok(());
        }
        self.send_batch()?;
        if !self.batch.as_mut().is_some_and(|batch| batch.push(key)) {
            self.deleted += u64::from(self.client.delete(key)?);
        }
        Ok(())
    }

    fn send_batch(&mut self) -> Result<()> {
        let Some(batch) = &mut self.batch else { return Ok(()) };
        let mut rest = batch.as_bytes();
        while !rest.is_empty() {
            let (bytes, deleted) = send(self.client, rest)?;
            rest = rest.get(bytes..).filter(|_| bytes > 0).ok_or(Error::Internal)?;
            self.deleted += deleted;
        }
        *batch = KeyBatch::default();
        Ok(())
    }
}

/// Returns how many of the batch's bytes were dealt with, and how many items went.
fn send(client: &Client, batch: &[u8]) -> Result<(usize, u64)> {
    let outcome = client.write(&Call::DeleteBatch, [&[], batch], &mut [])?;
    outcome.map(|done| (done.item.len, done.number)).map_err(|_| Error::Internal)
}

struct ListMatches<'a> {
    prefix: &'a [u8],
    cursor: &'a mut KeyCursor,
    list: &'a mut KeyList,
}

impl Query for ListMatches<'_> {
    type Output = Listed;

    fn run<O: Observer>(
        &mut self,
        _: &Store,
        reader: Reader<'_, O>,
    ) -> Result<Listed, kv_store::Error> {
        reader.list_next_with_prefix(self.prefix, self.cursor, self.list)
    }
}

#[derive(PartialEq, Eq)]
struct HeapInUse {
    id: u64,
    syncs_always: bool,
}

struct Describe;

impl Query for Describe {
    type Output = HeapInUse;

    fn run<O: Observer>(
        &mut self,
        store: &Store,
        _: Reader<'_, O>,
    ) -> Result<HeapInUse, kv_store::Error> {
        let syncs_always = store.journal().is_some_and(|journal| journal.syncs_always());
        Ok(HeapInUse { id: store.superblock().id, syncs_always })
    }
}
