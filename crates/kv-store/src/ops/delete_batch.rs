//! Removing several keys in one call, so that a guarded client need not send each on its own.

use kv_heap::host;

use crate::{Error, Writer};

/// A call takes no further key after this long, so that its caller gets an answer in time.
const MOST_MILLIS: u64 = 20;

/// Keys end to end, each after a byte with its length.
pub struct KeyBatch {
    bytes: [u8; Self::BYTES],
    len: usize,
}

impl Default for KeyBatch {
    fn default() -> Self {
        Self { bytes: [0; Self::BYTES], len: 0 }
    }
}

impl KeyBatch {
    /// A batch travels as a value, and this is the lowest limit that values can have.
    const BYTES: usize = 1024;

    /// False if the key does not fit.
    pub fn push(&mut self, key: &[u8]) -> bool {
        let (Ok(key_len), Some([first, rest @ ..])) =
            (u8::try_from(key.len()), self.bytes[self.len..].get_mut(..=key.len()))
        else {
            return false;
        };
        *first = key_len;
        rest.copy_from_slice(key);
        self.len += 1 + key.len();
        true
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

/// How far [`Writer::delete_batch`] came.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BatchProgress {
    /// How much of the batch has been dealt with. Call again with the rest.
    pub bytes: usize,
    pub deleted: u64,
}

impl Writer<'_> {
    /// Removes the first keys of a [`KeyBatch`], and usually all. Only a failure on the first key is
    /// an error, so no removal goes uncounted.
    pub fn delete_batch(&self, batch: &[u8]) -> Result<BatchProgress, Error> {
        let (began, mut progress) = (host::coarse_millis(), BatchProgress::default());
        while let [len, rest @ ..] = &batch[progress.bytes..] {
            let key = rest.get(..usize::from(*len)).ok_or(Error::KeyLength(0));
            match key.and_then(|key| self.delete(key, None)) {
                Ok(outcome) => progress.deleted += u64::from(outcome.is_ok()),
                Err(error) if progress.bytes == 0 => return Err(error),
                Err(_) => break,
            }
            progress.bytes += 1 + usize::from(*len);
            if host::coarse_millis().wrapping_sub(began) > MOST_MILLIS {
                break;
            }
        }
        Ok(progress)
    }
}
