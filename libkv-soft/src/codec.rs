//! How keys and values become items.
//!
//! libkv 0.1 stores postcard, which does not describe itself, and ignores an item's flags. To share
//! values with it, we use its keys, and postcard for each value that survives it. Any other value is
//! MessagePack. The flags say which it is, and hold a fingerprint of the key, the type and the value.

use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::digest::{digest, hash, mix};
use crate::{Error, Result};

/// The flags of what libkv 0.1 has stored.
const UNCHECKED: u32 = 0;
const FORMAT_BITS: u32 = 3;
/// Begins a MessagePack value. In postcard it is no length, variant, option or integer up to 64 bits.
const NOT_POSTCARD: [u8; 10] = [0xff; 10];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Format {
    Postcard = 1,
    MessagePack = 2,
}

impl Format {
    const ALL: [Self; 2] = [Self::Postcard, Self::MessagePack];

    fn encode(self, value: &impl Serialize) -> Result<Vec<u8>> {
        match self {
            Self::Postcard => postcard::to_allocvec(value).map_err(unencodable),
            Self::MessagePack => {
                let mut bytes = NOT_POSTCARD.to_vec();
                // Inside tagged enums, serde always expects the readable form of types like `IpAddr`.
                let serializer = rmp_serde::Serializer::new(&mut bytes);
                let mut serializer = serializer.with_struct_map().with_human_readable();
                value.serialize(&mut serializer).map_err(unencodable)?;
                Ok(bytes)
            }
        }
    }

    fn decode<T: DeserializeOwned>(self, bytes: &[u8]) -> Option<T> {
        match self {
            Self::Postcard => {
                let (value, rest) = postcard::take_from_bytes(bytes).ok()?;
                rest.is_empty().then_some(value)
            }
            Self::MessagePack => {
                let bytes = bytes.strip_prefix(&NOT_POSTCARD)?;
                let deserializer = rmp_serde::Deserializer::from_read_ref(bytes);
                T::deserialize(&mut deserializer.with_human_readable()).ok()
            }
        }
    }
}

fn unencodable(error: impl ToString) -> Error {
    Error::Encoding(error.to_string().into())
}

/// Where one value of a structure is cached.
pub(crate) struct Key {
    pub bytes: Vec<u8>,
    /// Tells apart the keys that postcard confuses, such as the JSON values `1` and `true`.
    hash: u64,
}

impl Key {
    pub fn new(name: &str, id: &impl Serialize) -> Result<Self> {
        let described = Format::MessagePack.encode(&(name, id))?;
        let bytes = match Format::Postcard.encode(&(name, id)) {
            Ok(plain) => [&b"soft:"[..], &plain].concat(),
            Err(_) => [b"soft+", &described[NOT_POSTCARD.len()..]].concat(),
        };
        Ok(Self { bytes, hash: hash(&described) })
    }
}

pub(crate) struct Encoded {
    pub bytes: Vec<u8>,
    pub flags: u32,
}

pub(crate) struct Codec<T> {
    type_hash: u64,
    values: PhantomData<fn() -> T>,
}

impl<T> Codec<T> {
    pub fn new() -> Self {
        let name = without_paths(std::any::type_name::<T>());
        Self { type_hash: hash(name.as_bytes()), values: PhantomData }
    }

    fn flags(&self, key: &Key, format: Format, digest: u64) -> u32 {
        mix(mix(self.type_hash, key.hash), digest) as u32 & !FORMAT_BITS | format as u32
    }
}

impl<T: Serialize + DeserializeOwned> Codec<T> {
    /// `None` if no format gives the same value back.
    pub fn encode(&self, key: &Key, value: &T) -> Result<Option<Encoded>> {
        let expected = digest(value).map_err(unencodable)?;
        Ok(Format::ALL.into_iter().find_map(|format| {
            let bytes = format.encode(value).ok()?;
            let is_faithful = digest(&format.decode::<T>(&bytes)?) == Ok(expected);
            let misleads_released =
                format != Format::Postcard && Format::Postcard.decode::<T>(&bytes).is_some();
            let flags = self.flags(key, format, expected);
            (is_faithful && !misleads_released).then_some(Encoded { bytes, flags })
        }))
    }

    /// `None` if the item was stored for another type or another key.
    pub fn decode(&self, key: &Key, bytes: &[u8], flags: u32) -> Option<T> {
        if flags == UNCHECKED {
            return Format::Postcard.decode(bytes);
        }
        let format =
            Format::ALL.into_iter().find(|&format| flags & FORMAT_BITS == format as u32)?;
        let value = format.decode(bytes)?;
        (self.flags(key, format, digest(&value).ok()?) == flags).then_some(value)
    }
}

/// Two programs may each define a type that they share, and a compiler may move one of its own.
fn without_paths(type_name: &str) -> String {
    let is_in_path = |letter: char| letter.is_alphanumeric() || "_:{}".contains(letter);
    let words = type_name.split_inclusive(|letter| !is_in_path(letter));
    words.filter_map(|word| word.rsplit("::").next()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_are_left_out_of_type_names() {
        let name = "alloc::vec::Vec<(app::main::{{closure}}::User, [u8; 4])>";
        assert_eq!(without_paths(name), "Vec<(User, [u8; 4])>");
    }
}
