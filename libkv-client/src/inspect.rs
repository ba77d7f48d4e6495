//! Statistics and key listing.

use kv_store::{KeyList, Observer, Reader, Store};

use crate::session::Query;
use crate::{Client, Meta, Result};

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
    /// `None` at the end.
    next_bucket: Option<usize>,
    list: KeyList,
    /// How many of the list's keys have been handed out.
    taken: usize,
}

struct ListBucket<'a>(usize, &'a mut KeyList);

impl Query for ListBucket<'_> {
    /// Whether the list had room, if there is such a bucket.
    type Output = Option<bool>;

    fn run<O: Observer>(
        &mut self,
        store: &Store,
        reader: Reader<'_, O>,
    ) -> Result<Self::Output, kv_store::Error> {
        let fits = store.bucket_id(self.0).map(|bucket| reader.list(bucket, self.1)).transpose()?;
        self.1.date(store);
        Ok(fits)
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
            let bucket = self.next_bucket.take()?;
            self.taken = usize::MAX;
            match self.client.query(true, ListBucket(bucket, &mut self.list), Ok).transpose()? {
                Ok(true) => (self.taken, self.next_bucket) = (0, Some(bucket + 1)),
                Ok(false) => match self.list.try_grow() {
                    Ok(()) => self.next_bucket = Some(bucket),
                    Err(error) => return Some(Err(std::io::Error::from(error).into())),
                },
                Err(error) => return Some(Err(error)),
            }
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
    /// comes exactly once.
    pub fn keys(&self) -> Keys<'_> {
        Keys { client: self, next_bucket: Some(0), list: KeyList::default(), taken: 0 }
    }
}
