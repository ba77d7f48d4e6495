//! The format of the index and of its table: a line with the format and a checksum, and then JSON.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};

use rapidhash::v3::rapidhash_v3;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub(crate) const INDEX: &str = "index";
/// Stands for a file's name in the names of the table's parts.
pub(crate) const TABLE: &str = "table";
const MAGIC: &str = "libkv-s3";
const FORMAT: &str = "1";

/// Random, and below 2^53 so that any reader of JSON gets it right.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Id(u64);

impl Id {
    pub fn random() -> Self {
        Self(rand::random::<u64>() >> 11)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Part {
    pub id: Id,
    pub bytes: u64,
}

impl Part {
    pub fn object(&self, file: &str) -> String {
        format!("{file}.{:016}.part", self.id.0)
    }
}

pub(crate) fn is_part(object: &str) -> bool {
    let id = object.strip_suffix(".part").and_then(|rest| rest.rsplit_once('.'));
    id.is_some_and(|(_, id)| id.len() == 16 && id.bytes().all(|it| it.is_ascii_digit()))
}

pub(crate) fn length(parts: &[Part]) -> u64 {
    parts.iter().map(|part| part.bytes).sum()
}

pub(crate) type Table = BTreeMap<String, Vec<Part>>;

/// Most files are in the table, so that the index stays small however large the backup is.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Contents {
    pub table: Vec<Part>,
    /// What has changed since the table was written. `None` is a file that has been removed.
    pub changes: BTreeMap<String, Option<Vec<Part>>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Index {
    /// New in each write, so that no ETag ever comes back.
    pub version: Id,
    pub holder: Option<Id>,
    /// The last holder that changed the contents.
    pub writer: Id,
    pub contents: Contents,
}

pub(crate) fn encode(value: &impl Serialize) -> io::Result<Vec<u8>> {
    let json = serde_json::to_string(value)?;
    Ok(format!("{MAGIC} {FORMAT} {}\n{json}", checksum(&json)).into_bytes())
}

pub(crate) fn decode<T: DeserializeOwned>(name: &str, bytes: &[u8]) -> io::Result<T> {
    let text = String::from_utf8_lossy(bytes);
    let (head, json) = text.split_once('\n').unwrap_or_default();
    let fault = match Vec::from_iter(head.split(' '))[..] {
        [MAGIC, FORMAT, sum] if sum == checksum(json) => return Ok(serde_json::from_str(json)?),
        [MAGIC, FORMAT, ..] => "fails its checksum; put a sound copy back, or empty the prefix",
        [MAGIC, ..] => "has a newer format than this libkv knows; upgrade it",
        _ => "is not libkv's; choose another prefix",
    };
    Err(io::Error::new(ErrorKind::InvalidData, format!("its object {name:?} {fault}")))
}

fn checksum(json: &str) -> String {
    format!("{:016x}", rapidhash_v3(json.as_bytes()))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Backups in this format must open for ever.
    const WRITTEN: &str = concat!(
        "libkv-s3 1 5e62633ea6939ab4\n",
        r#"{"version":1,"holder":null,"writer":2,"contents":{"table":[{"id":3,"bytes":4}],"#,
        r#""changes":{"digest":[{"id":5,"bytes":6}],"gone":null}}}"#
    );

    #[test]
    fn the_format_stays_as_it_is() {
        let index: Index = decode(INDEX, WRITTEN.as_bytes()).unwrap();
        assert_eq!(String::from_utf8(encode(&index).unwrap()).unwrap(), WRITTEN);
        let object = index.contents.table[0].object(TABLE);
        assert_eq!(object, "table.0000000000000003.part");
        assert!(is_part(&object) && !is_part("film.1.part") && !is_part(INDEX));
    }

    #[test]
    fn what_cannot_be_read_is_told_apart() {
        for (text, expected) in [
            (WRITTEN.replace(":5", ":7"), "fails its checksum"),
            (WRITTEN.replace("s3 1", "s3 2"), "newer format"),
            ("<html>".into(), "not libkv's"),
        ] {
            let error = decode::<Index>(INDEX, text.as_bytes()).unwrap_err().to_string();
            assert!(error.contains(expected), "{error}");
        }
    }
}
