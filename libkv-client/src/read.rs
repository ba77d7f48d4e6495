//! The calls that return values.

use kv_control::Call;
use kv_gate::is_protected;
use kv_store::{Observer, Reader, Store};

use crate::client::{are_safe, is_safe_key};
use crate::session::{Attempt, Query};
use crate::{Client, Error, Expiry, Result};

/// Values up to this size are read in one step, into a buffer on the stack.
pub(crate) const SMALL_VALUE_BYTES: usize = 512;
/// How many keys' memory a multi-get fetches at once.
const BATCH_KEYS: usize = 32;

/// Everything about an item but its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Meta {
    /// The value's length in bytes.
    pub len: usize,
    /// The 32 bits stored with the value.
    pub flags: u32,
    /// Changes whenever the value does. See [`Client::cas`].
    pub cas: u64,
    /// [`Expiry::Never`] or [`Expiry::At`].
    pub expiry: Expiry,
}

/// A copy of an item.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Item {
    /// The value.
    pub value: Vec<u8>,
    /// The rest.
    pub meta: Meta,
}

impl Meta {
    #[inline]
    pub(crate) fn of(item: kv_store::Item) -> Self {
        Self {
            len: item.len,
            flags: item.flags,
            cas: item.cas,
            expiry: Expiry::from_stored(item.expires),
        }
    }

    #[inline]
    fn if_copied(item: Option<kv_store::Item>, room: usize) -> Result<Option<Self>> {
        match item {
            Some(item) if item.len > room => Err(Error::BufferTooSmall { needed: item.len }),
            _ => Ok(item.map(Self::of)),
        }
    }
}

struct Get<'a>(&'a [u8], &'a mut [u8]);

impl Query for Get<'_> {
    type Output = Option<kv_store::Item>;

    #[inline(always)]
    fn run<O: Observer>(
        &mut self,
        store: &Store,
        reader: Reader<'_, O>,
    ) -> Result<Self::Output, kv_store::Error> {
        Ok(reader.get(self.0, self.1)?.map(|item| store.dated(item)))
    }
}

/// Hands what it has found to a function that runs inside the gate.
struct GetAtOnce<'a, F>(&'a [u8], &'a mut [u8], F);

impl<T, F: FnOnce(Option<Meta>) -> T> Attempt for GetAtOnce<'_, F> {
    type Output = T;

    #[inline(always)]
    fn run<O: Observer>(self, store: &Store, reader: Reader<'_, O>) -> Option<T> {
        let Self(key, out, finish) = self;
        Some(finish(reader.try_get(key, out)?.map(|item| Meta::of(store.just_dated(item)))))
    }
}

struct Head<'a>(&'a [u8]);

impl Query for Head<'_> {
    type Output = Option<kv_store::Item>;

    fn run<O: Observer>(
        &mut self,
        _: &Store,
        reader: Reader<'_, O>,
    ) -> Result<Self::Output, kv_store::Error> {
        reader.head(self.0)
    }
}

/// Packs values into `out` for as long as they fit, and returns for how many keys they did.
struct GetBatch<'a> {
    keys: &'a [&'a [u8]],
    out: &'a mut [u8],
    items: &'a mut [Option<kv_store::Item>; BATCH_KEYS],
}

impl Query for GetBatch<'_> {
    type Output = usize;

    fn run<O: Observer>(
        &mut self,
        store: &Store,
        reader: Reader<'_, O>,
    ) -> Result<usize, kv_store::Error> {
        reader.prefetch(self.keys.iter().copied());
        let mut out = &mut *self.out;
        for (index, (key, item)) in self.keys.iter().zip(self.items.iter_mut()).enumerate() {
            *item = reader
                .try_get(key, out)
                .map_or_else(|| reader.get(key, out), Ok)?
                .map(|item| store.dated(item));
            match out.get_mut(item.map_or(0, |item| item.len)..) {
                Some(rest) => out = rest,
                None => return Ok(index),
            }
        }
        Ok(self.keys.len())
    }
}

/// Repeats a read with more room until the value fits.
fn owned(mut read: impl FnMut(&mut [u8]) -> Result<Option<Meta>>) -> Result<Option<Item>> {
    let (mut small, mut value) = ([0; SMALL_VALUE_BYTES], Vec::new());
    let mut result = read(&mut small);
    // The room grows each time, and values have a limit.
    while let Err(Error::BufferTooSmall { needed }) = result {
        value = zeroed(needed.max(2 * value.len()))?;
        result = read(&mut value);
    }
    Ok(result?.map(|meta| {
        value.truncate(meta.len);
        Item {
            value: if value.is_empty() && meta.len <= small.len() {
                small[..meta.len].to_vec()
            } else {
                value
            },
            meta,
        }
    }))
}

fn zeroed(len: usize) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    bytes.try_reserve_exact(len).map_err(std::io::Error::from)?;
    bytes.resize(len, 0);
    Ok(bytes)
}

impl Client {
    /// A copy of the item, if there is one.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Item>> {
        self.get_owned(key.as_ref())
    }

    /// Copies the value to the front of `buffer`, whose other bytes are then unspecified. After a
    /// thread's first call, this allocates nothing and makes no system call.
    ///
    /// ```
    /// # let _bookkeeper = kv_tests::for_doc_test();
    /// # let cache = libkv_client::Client::attach()?;
    /// cache.set("colour", "green")?;
    /// let mut buffer = [0; 1024];
    /// let meta = cache.get_into("colour", &mut buffer)?.expect("it was just set");
    /// assert_eq!(&buffer[..meta.len], b"green");
    /// # Ok::<(), libkv_client::Error>(())
    /// ```
    ///
    /// # Errors
    /// [`Error::BufferTooSmall`] says how much room is needed.
    #[inline]
    pub fn get_into(&self, key: impl AsRef<[u8]>, buffer: &mut [u8]) -> Result<Option<Meta>> {
        self.get_bytes(key.as_ref(), buffer)
    }

    fn get_bytes(&self, key: &[u8], out: &mut [u8]) -> Result<Option<Meta>> {
        match self.get_at_once(key, out, |meta| meta) {
            Some(meta) => Ok(meta),
            None => self.get_in_any_case(key, out),
        }
    }

    /// The usual case of [`Client::get_into`]. `finish` runs inside the gate. `None` if it has had no
    /// effect: then call [`Client::get_in_any_case`].
    #[doc(hidden)]
    #[inline(always)]
    pub fn get_at_once<T>(
        &self,
        key: &[u8],
        out: &mut [u8],
        finish: impl FnOnce(Option<Meta>) -> T,
    ) -> Option<T> {
        if !is_safe_key(key) || is_protected(out) {
            return None;
        }
        self.read_at_once(GetAtOnce(key, out, finish))
    }

    #[doc(hidden)]
    #[inline(never)]
    pub fn get_in_any_case(&self, key: &[u8], out: &mut [u8]) -> Result<Option<Meta>> {
        let room = out.len();
        self.query(are_safe([key, out]), Get(key, out), move |item| Meta::if_copied(item, room))
    }

    /// Whether there is an item. Its value is not read.
    pub fn contains(&self, key: impl AsRef<[u8]>) -> Result<bool> {
        let key = key.as_ref();
        self.query(are_safe([key]), Head(key), |item| Ok(item.is_some()))
    }

    /// The items for these keys, in their order. Each is read at its own moment.
    ///
    /// ```
    /// # let _bookkeeper = kv_tests::for_doc_test();
    /// # let cache = libkv_client::Client::attach()?;
    /// cache.set("present", "yes")?;
    /// let items = cache.get_many(&["present", "absent"])?;
    /// assert!(items[0].is_some() && items[1].is_none());
    /// # Ok::<(), libkv_client::Error>(())
    /// ```
    pub fn get_many(&self, keys: &[impl AsRef<[u8]>]) -> Result<Vec<Option<Item>>> {
        let mut items = vec![None; keys.len()];
        self.get_each(keys, &mut Vec::new(), |index, value, meta| {
            items[index] = Some(Item { value: value.to_vec(), meta });
        })?;
        Ok(items)
    }

    /// Calls `visit` with the index, value and details of each key that is found. `scratch` grows
    /// as needed: reuse it, and nothing is allocated. `visit` may use the client.
    pub fn get_each(
        &self,
        keys: &[impl AsRef<[u8]>],
        scratch: &mut Vec<u8>,
        mut visit: impl FnMut(usize, &[u8], Meta),
    ) -> Result<()> {
        let (mut done, mut wanted) = (0, keys.len().min(BATCH_KEYS) * SMALL_VALUE_BYTES);
        while done < keys.len() {
            if scratch.len() < wanted {
                *scratch = zeroed(wanted)?;
            }
            let (mut batch, mut items) = ([&[][..]; BATCH_KEYS], [None; BATCH_KEYS]);
            batch.iter_mut().zip(&keys[done..]).for_each(|(to, key)| *to = key.as_ref());
            let query = GetBatch {
                keys: &batch[..BATCH_KEYS.min(keys.len() - done)],
                out: scratch,
                items: &mut items,
            };
            let safe = query.keys.iter().all(|key| are_safe([key]));
            let answered = self.query(safe, query, Ok)?;
            let mut used = 0;
            for (index, item) in (done..).zip(&items[..answered]) {
                if let Some(item) = item {
                    visit(index, &scratch[used..used + item.len], Meta::of(*item));
                    used += item.len;
                }
            }
            if let Some(Some(left_over)) = items.get(answered) {
                wanted = left_over.len + left_over.len.min(64 << 10) * 4;
            }
            done += answered;
        }
        Ok(())
    }

    /// Gets the item and gives it a new expiry, in one step.
    pub fn get_and_touch(&self, key: impl AsRef<[u8]>, expiry: Expiry) -> Result<Option<Item>> {
        owned(|out| self.get_and_touch_into(key.as_ref(), expiry, out))
    }

    /// As [`Client::get_into`]. The item is touched only if its value fits.
    pub fn get_and_touch_into(
        &self,
        key: impl AsRef<[u8]>,
        expiry: Expiry,
        buffer: &mut [u8],
    ) -> Result<Option<Meta>> {
        let done = self.call(Call::GetAndTouch(expiry), key.as_ref(), buffer)?;
        Meta::if_copied(done.ok().map(|done| done.item), buffer.len())
    }
}
