//! Statistics and key listing.

use kv_store::{KeyCursor, KeyList, Listed, Observer, Reader, Store};

use crate::session::Query;
use crate::{Client, Error, Meta, Result};

/// The cache's statistics, under memcached's names where it has them. Later versions may add more.
#[derive(Clone, Debug)]
pub struct Stats(kv_store::Stats);

impl Stats {
    /// One figure, such as `get_hits` or `curr_items`.
    pub fn get(&self, name: &str) -> Option<u64> {
        self.iter().find_map(|(known, value)| (known == name).then_some(value))
    }

    /// Every name with its figure.
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, u64)> {
        self.0.named()
    }
}

struct GetStats;

impl Query for GetStats {
    type Output = kv_store::Stats;

    fn run<O: Observer>(
        &mut self,
        store: &Store,
        _: Reader<'_, O>,
    ) -> Result<Self::Output, kv_store::Error> {
        Ok(store.stats())
    }
}

/// An iterator over keys and their details. See [`Client::keys`].
#[derive(Debug)]
pub struct Keys<'a> {
    client: &'a Client,
    /// `None` at the end, and after an error.
    cursor: Option<KeyCursor>,
    list: KeyList,
    /// How many of the list's keys have been handed out.
    taken: usize,
}

struct ListNext<'a>(&'a mut KeyCursor, &'a mut KeyList);

impl Query for ListNext<'_> {
    type Output = Listed;

    fn run<O: Observer>(
        &mut self,
        store: &Store,
        reader: Reader<'_, O>,
    ) -> Result<Self::Output, kv_store::Error> {
        let listed = reader.list_next(self.0, self.1)?;
        self.1.date(store);
        Ok(listed)
    }
}

impl Iterator for Keys<'_> {
    type Item = Result<(Vec<u8>, Meta)>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some((key, item)) = self.list.get(self.taken) {
                self.taken += 1;
                return Some(Ok((key.to_vec(), Meta::of(item))));
            }
            let mut cursor = self.cursor.take()?;
            self.taken = usize::MAX;
            match self.client.query(true, ListNext(&mut cursor, &mut self.list), Ok) {
                Ok(Listed::Keys) => self.taken = 0,
                Ok(Listed::NeedsRoom) => {
                    if let Err(error) = self.list.try_grow() {
                        return Some(Err(std::io::Error::from(error).into()));
                    }
                }
                Ok(Listed::End) => return None,
                Ok(Listed::OtherHeap) => {
                    let reason =
                        "the heap was made anew while the keys were being listed; list them again";
                    return Some(Err(Error::Unusable {
                        dir: self.client.dir().into(),
                        reason: reason.into(),
                    }));
                }
                Err(error) => return Some(Err(error)),
            }
            self.cursor = Some(cursor);
        }
    }
}

impl Client {
    /// Totals over all clients, since the heap was made.
    ///
    /// ```
    /// # let _bookkeeper = kv_tests::for_doc_test();
    /// # let cache = libkv_client::Client::attach()?;
    /// println!("{:?} hits so far", cache.stats()?.get("get_hits"));
    /// # Ok::<(), libkv_client::Error>(())
    /// ```
    pub fn stats(&self) -> Result<Stats> {
        self.query(true, GetStats, |stats| Ok(Stats(stats)))
    }

    /// Lists the keys in no particular order, and delays nobody. A key that is there throughout
    /// comes exactly once, even if the heap is resized meanwhile. If the heap is deleted and made
    /// anew, the listing ends with an error.
    pub fn keys(&self) -> Keys<'_> {
        Keys {
            client: self,
            cursor: Some(KeyCursor::default()),
            list: KeyList::default(),
            taken: 0,
        }
    }
}
