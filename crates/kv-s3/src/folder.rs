//! The replica that a bookkeeper writes.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::Instant;

use kv_backup::{Error, Folder};

use crate::client::Client;
use crate::draft::{Draft, SETTLED_BYTES};
use crate::files::{Files, download, lost_part, no_such_file};
use crate::index::{self, Contents, Id, Part, TABLE, Table};
use crate::lease::Lease;
use crate::{Access, AccessError, Address, Timing};

/// Bounds what one request can take, and what its failure wastes.
const MAX_PART_BYTES: usize = 8 << 20;
/// With more changed files than this in the index, the table is written again.
const MAX_CHANGES: usize = 16;
/// A backup is listed less often for each so many objects, which are ten pages.
const OBJECTS_PER_PERIOD: usize = 10_000;

/// Holds the prefix from [`Folder::open`] until it is dropped.
pub struct S3Folder {
    url: PathBuf,
    client: Client,
    lease: Lease,
    /// False after a change has failed, since what follows here may then differ from the server.
    is_open: bool,
    files: Files,
    drafts: HashMap<String, Draft>,
    /// What the growing file's small parts hold, since the next syncs will upload it again.
    small_parts: HashMap<Id, Vec<u8>>,
    losses: RefCell<Losses>,
}

/// Objects that the index names and the server does not have.
#[derive(Default)]
struct Losses {
    objects: HashSet<String>,
    trusted_until: Option<Instant>,
}

impl S3Folder {
    /// Sends nothing yet.
    pub fn new(address: &Address, access: &Access, timing: Timing) -> Result<Self, AccessError> {
        let client = Client::new(address, access, timing)?;
        Ok(Self {
            url: address.to_path(),
            lease: Lease::new(client.clone()),
            client,
            is_open: false,
            files: Files::default(),
            drafts: HashMap::new(),
            small_parts: HashMap::new(),
            losses: RefCell::default(),
        })
    }

    /// Returns false if another bookkeeper has the prefix.
    fn take(&mut self) -> io::Result<bool> {
        self.drafts.clear();
        self.small_parts.clear();
        let Some(contents) = self.lease.take()? else { return Ok(false) };
        if contents.table == self.files.contents.table {
            self.files.contents = contents;
        } else {
            self.files = Files::load(&self.client, contents)?;
        }
        let listing = self.list_objects()?;
        let needed = self.files.objects();
        let strays = listing.keys().filter(|&it| index::is_part(it) && !needed.contains_key(it));
        let strays = Vec::from_iter(strays);
        if !strays.is_empty() {
            // Had we lost the prefix before the listing, these could be a successor's parts.
            self.lease.renew()?;
            strays.into_iter().try_for_each(|object| self.client.delete(object))?;
        }
        let is_lost = |part: &Part| self.losses.borrow().objects.contains(&part.object(TABLE));
        if self.files.contents.table.iter().any(is_lost) {
            self.commit_table(self.files.contents.clone())?;
        }
        Ok(true)
    }

    fn list_objects(&self) -> io::Result<HashMap<String, u64>> {
        let listing = self.client.list()?;
        let period = self.client.timing.listing * (1 + listing.len() / OBJECTS_PER_PERIOD) as u32;
        let objects = self.files.lost_objects(&listing);
        self.losses.replace(Losses { objects, trusted_until: Some(Instant::now() + period) });
        Ok(listing)
    }

    /// Fails if objects have gone since the last listing. Whoever opens the folder again then finds
    /// which files are short.
    fn check_objects(&self) -> io::Result<()> {
        if self.losses.borrow().trusted_until > Some(Instant::now()) {
            return Ok(());
        }
        let known = self.losses.borrow().objects.clone();
        self.list_objects()?;
        self.losses
            .borrow()
            .objects
            .difference(&known)
            .next()
            .map_or(Ok(()), |it| Err(lost_part(it)))
    }

    fn draft(&mut self, name: &str) -> &mut Draft {
        let kept = self.files.parts(name).map_or(0, index::length);
        self.drafts.entry(name.into()).or_insert(Draft { kept, added: Vec::new() })
    }

    fn check_open(&self) -> io::Result<()> {
        if self.is_open { self.lease.check() } else { Err(io::Error::other("it is not open")) }
    }

    fn change(&mut self, change: impl FnOnce(&mut Self) -> io::Result<()>) -> io::Result<()> {
        self.check_open()?;
        self.check_objects().and_then(|()| change(self)).inspect_err(|_| self.is_open = false)
    }

    fn check_exists(&self, name: &str) -> io::Result<()> {
        self.check_open()?;
        let exists = self.drafts.contains_key(name) || self.files.parts(name).is_some();
        if exists { Ok(()) } else { Err(no_such_file()) }
    }

    fn upload(&self, name: &str, bytes: &[u8]) -> io::Result<Vec<Part>> {
        let upload = |bytes: &[u8]| {
            self.lease.check()?;
            let part = Part { id: Id::random(), bytes: bytes.len() as u64 };
            self.client.put(&part.object(name), bytes).map(|()| part)
        };
        bytes.chunks(MAX_PART_BYTES).map(upload).collect()
    }

    /// The first `len` bytes of these parts.
    fn gather(&self, name: &str, parts: &[Part], len: u64) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        for part in parts {
            if bytes.len() as u64 >= len {
                break;
            }
            match self.small_parts.get(&part.id) {
                Some(known) => bytes.extend(known),
                None => bytes.extend(download(&self.client, name, &[*part])?),
            }
        }
        bytes.truncate(len as usize);
        Ok(bytes)
    }

    fn commit_draft(&mut self, name: &str, draft: Draft) -> io::Result<()> {
        let old = self.files.parts(name).unwrap_or_default();
        let (kept, replaced) = old.split_at(draft.parts_to_keep(old));
        let mut bytes = draft.added;
        bytes.splice(..0, self.gather(name, replaced, draft.kept - index::length(kept))?);
        let added = self.upload(name, &bytes)?;
        let parts = [kept, &added].concat();
        self.small_parts.retain(|id, _| parts.iter().any(|part| part.id == *id));
        if let Some(last) = added.last().filter(|last| last.bytes < SETTLED_BYTES) {
            self.small_parts.insert(last.id, bytes[bytes.len() - last.bytes as usize..].into());
        }
        self.commit(name, Some(parts))
    }

    /// Gives the file these parts, or removes it. Then deletes the parts that it no longer has.
    fn commit(&mut self, name: &str, parts: Option<Vec<Part>>) -> io::Result<()> {
        let mut dropped = self.files.parts(name).unwrap_or_default().to_vec();
        dropped.retain(|old| !parts.iter().flatten().any(|part| part == old));
        let mut contents = self.files.contents.clone();
        if parts.is_some() || self.files.table.contains_key(name) {
            contents.changes.insert(name.into(), parts);
        } else {
            contents.changes.remove(name);
        }
        if contents.changes.len() > MAX_CHANGES {
            self.commit_table(contents)?;
        } else {
            self.lease.commit(contents.clone())?;
            self.files.contents = contents;
        }
        self.delete(name, &dropped)
    }

    /// Commits the contents with all their changes moved into a new table.
    fn commit_table(&mut self, contents: Contents) -> io::Result<()> {
        let old = Files { contents, table: self.files.table.clone() };
        let table: Table = old.iter().map(|(name, parts)| (name.into(), parts.into())).collect();
        let parts = self.upload(TABLE, &index::encode(&table)?)?;
        let contents = Contents { table: parts, changes: BTreeMap::new() };
        self.lease.commit(contents.clone())?;
        self.files = Files { contents, table };
        self.delete(TABLE, &old.contents.table)
    }

    fn delete(&self, name: &str, parts: &[Part]) -> io::Result<()> {
        parts.iter().try_for_each(|part| self.client.delete(&part.object(name)))
    }
}

impl Folder for S3Folder {
    fn path(&self) -> &Path {
        &self.url
    }

    fn is_remote(&self) -> bool {
        true
    }

    fn open(&mut self) -> Result<(), Error> {
        let taken = self.take();
        self.is_open = matches!(taken, Ok(true));
        match taken {
            Ok(true) => Ok(()),
            Ok(false) => Err(Error::InUse(self.url.clone())),
            Err(cause) => Err(Error::Io { path: self.url.clone(), cause }),
        }
    }

    fn close(&mut self) {
        self.is_open = false;
        self.lease.release_if_unused();
    }

    fn set_aside(&mut self) -> io::Result<PathBuf> {
        let text = "what it holds is damaged, and cannot be set aside in S3; empty the prefix, or \
                    give --backup another";
        Err(io::Error::new(ErrorKind::Unsupported, text))
    }

    /// A file that has lost a part is listed as ending before it, so that it gets repaired.
    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        self.check_open()?;
        self.check_objects()?;
        let lost = &self.losses.borrow().objects;
        let mut files = BTreeMap::new();
        for (name, parts) in self.files.iter() {
            let sound = parts.iter().take_while(|part| !lost.contains(&part.object(name)));
            files.insert(name.to_owned(), sound.map(|part| part.bytes).sum());
        }
        for (name, draft) in &self.drafts {
            let len = files.entry(name.clone()).or_default();
            if *len >= draft.kept {
                *len = draft.len();
            }
        }
        Ok(files.into_iter().collect())
    }

    fn read(&self, name: &str) -> io::Result<Vec<u8>> {
        self.check_exists(name)?;
        let parts = self.files.parts(name).unwrap_or_default();
        let Some(draft) = self.drafts.get(name) else { return download(&self.client, name, parts) };
        let mut bytes = self.gather(name, parts, draft.kept)?;
        bytes.extend(&draft.added);
        Ok(bytes)
    }

    fn write(&mut self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.check_exists(name)?;
        if !self.draft(name).write(offset, bytes) {
            let mut whole = Draft { kept: 0, added: self.read(name)? };
            whole.write(offset, bytes);
            self.drafts.insert(name.into(), whole);
        }
        Ok(())
    }

    fn resize(&mut self, name: &str, len: u64) -> io::Result<()> {
        self.check_open()?;
        self.draft(name).resize(len);
        Ok(())
    }

    /// All the file's changes since its last sync take effect at once, or none does.
    fn sync(&mut self, name: &str) -> io::Result<()> {
        self.check_exists(name)?;
        let Some(draft) = self.drafts.remove(name) else { return Ok(()) };
        self.change(|folder| folder.commit_draft(name, draft))
    }

    fn replace(&mut self, name: &str, bytes: &[u8]) -> io::Result<()> {
        self.drafts.remove(name);
        self.change(|folder| folder.commit(name, Some(folder.upload(name, bytes)?)))
    }

    fn rename(&mut self, _: &str, _: &str) -> io::Result<()> {
        Err(io::Error::new(ErrorKind::Unsupported, "a file in S3 cannot be renamed"))
    }

    fn remove(&mut self, name: &str) -> io::Result<()> {
        self.check_exists(name)?;
        self.drafts.remove(name);
        self.change(|folder| folder.commit(name, None))
    }

    /// Only files that were created and never synced have a name that is not durable yet.
    fn sync_names(&mut self) -> io::Result<()> {
        self.check_open()?;
        let new = self.drafts.keys().filter(|name| self.files.parts(name).is_none());
        Vec::from_iter(new.cloned()).iter().try_for_each(|name| self.sync(name))
    }
}
