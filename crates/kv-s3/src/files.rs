//! The files that one index describes, and reading them.

use std::collections::{HashMap, HashSet};
use std::io::{self, ErrorKind};

use crate::client::Client;
use crate::index::{self, Contents, INDEX, Part, TABLE, Table};

#[derive(Clone, Default)]
pub(crate) struct Files {
    pub contents: Contents,
    /// What the parts in `contents.table` hold.
    pub table: Table,
}

impl Files {
    pub fn load(client: &Client, contents: Contents) -> io::Result<Self> {
        let table = match &contents.table[..] {
            [] => Table::new(),
            parts => index::decode(TABLE, &download(client, TABLE, parts)?)?,
        };
        Ok(Self { contents, table })
    }

    pub fn parts(&self, name: &str) -> Option<&[Part]> {
        match self.contents.changes.get(name) {
            Some(change) => change.as_deref(),
            None => self.table.get(name).map(Vec::as_slice),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &[Part])> {
        let changes = &self.contents.changes;
        let unchanged = self.table.keys().filter(|&name| !changes.contains_key(name));
        unchanged.chain(changes.keys()).filter_map(|name| Some((name.as_str(), self.parts(name)?)))
    }

    /// The name and length of every object that they need.
    pub fn objects(&self) -> HashMap<String, u64> {
        let all = self.iter().chain([(TABLE, &self.contents.table[..])]);
        all.flat_map(|(name, parts)| parts.iter().map(|it| (it.object(name), it.bytes))).collect()
    }

    /// The objects that they need, and that are not in the listing or have another length.
    pub fn lost_objects(&self, listing: &HashMap<String, u64>) -> HashSet<String> {
        let objects = self.objects().into_iter();
        objects.filter(|(name, len)| listing.get(name) != Some(len)).map(|it| it.0).collect()
    }
}

pub(crate) fn download(client: &Client, name: &str, parts: &[Part]) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    bytes.try_reserve_exact(index::length(parts) as usize)?;
    for part in parts {
        let object = part.object(name);
        match client.get(&object)? {
            Some(found) if found.bytes.len() as u64 == part.bytes => bytes.extend(found.bytes),
            _ => return Err(lost_part(&object)),
        }
    }
    Ok(bytes)
}

/// Not `NotFound`, since the file is damaged, and has not been removed.
pub(crate) fn lost_part(object: &str) -> io::Error {
    let text = format!("its object {object:?} is missing, or has the wrong length");
    io::Error::new(ErrorKind::InvalidData, text)
}

pub(crate) fn no_such_file() -> io::Error {
    io::Error::new(ErrorKind::NotFound, "there is no such file")
}

/// For a prefix without an index: fails if it holds a backup all the same.
pub(crate) fn check_unused(client: &Client) -> io::Result<()> {
    let objects = client.list()?;
    let fault = if objects.contains_key(INDEX) {
        // Another bookkeeper has just begun, which the conditional write will show.
        return Ok(());
    } else if objects.keys().any(|name| index::is_part(name)) {
        "it holds parts of a backup, but their object \"index\" is missing; put that back, or \
         empty the prefix"
    } else if objects.contains_key("digest") {
        "it holds a copy of a backup's folder, which is not how a backup is laid out in S3; \
         download that into a folder, and choose another prefix"
    } else {
        return Ok(());
    };
    Err(io::Error::new(ErrorKind::InvalidData, fault))
}
