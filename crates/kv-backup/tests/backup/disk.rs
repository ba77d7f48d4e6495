//! A disk that keeps only what was synced, and any part of the rest.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;

use kv_backup::Folder;
use parking_lot::Mutex;
use rand::Rng;

const SECTOR_BYTES: usize = 512;

#[derive(Clone, Default)]
struct File {
    cached: Vec<u8>,
    durable: Vec<u8>,
    /// Sectors are written back one by one, in any order.
    dirty_sectors: Vec<usize>,
}

/// A file gets a name, loses one, or both at once.
#[derive(Clone)]
struct Naming {
    file: usize,
    from: Option<String>,
    to: Option<String>,
}

type Names = BTreeMap<String, usize>;

#[derive(Clone, Default)]
pub struct Disk {
    files: Vec<File>,
    names: Names,
    durable_names: Names,
    namings: Vec<Naming>,
}

impl Naming {
    fn apply(&self, names: &mut Names) {
        self.from.as_ref().map(|from| names.remove(from));
        names.extend(self.to.clone().map(|to| (to, self.file)));
    }
}

impl File {
    fn write_back(&mut self, len: usize, mut is_written: impl FnMut() -> bool) {
        self.durable.resize(len, 0);
        for start in self.dirty_sectors.drain(..).map(|sector| sector * SECTOR_BYTES) {
            let end = (start + SECTOR_BYTES).min(len).min(self.cached.len());
            if start < end && is_written() {
                self.durable[start..end].copy_from_slice(&self.cached[start..end]);
            }
        }
    }
}

impl Disk {
    /// What there could be after a power cut now.
    pub fn after_cut(&self, rng: &mut impl Rng) -> Self {
        let (mut disk, mut names) = (Self::default(), self.durable_names.clone());
        let luck = [0.0, 0.5, 0.9, 1.0][rng.random_range(0..4)];
        self.namings.iter().filter(|_| rng.random_bool(luck)).for_each(|it| it.apply(&mut names));
        for (name, number) in names {
            let mut file = self.files[number].clone();
            let lengths = [file.durable.len(), file.cached.len()];
            let torn = rng.random_range(lengths[0].min(lengths[1])..=lengths[0].max(lengths[1]));
            file.write_back(if rng.random_bool(luck) { lengths[1] } else { torn }, || {
                rng.random_bool(luck)
            });
            disk.names.insert(name, disk.files.len());
            disk.files.push(File { cached: file.durable.clone(), ..file });
        }
        Self { durable_names: disk.names.clone(), ..disk }
    }

    pub fn bytes(&self) -> usize {
        self.names.values().map(|&number| self.files[number].cached.len()).sum()
    }

    fn name(&mut self, naming: Naming) {
        naming.apply(&mut self.names);
        self.namings.push(naming);
    }

    fn file(&mut self, name: &str) -> &mut File {
        if !self.names.contains_key(name) {
            self.name(Naming { file: self.files.len(), from: None, to: Some(name.into()) });
            self.files.push(File::default());
        }
        &mut self.files[self.names[name]]
    }

    fn number(&self, name: &str) -> io::Result<usize> {
        self.names.get(name).copied().ok_or(ErrorKind::NotFound.into())
    }
}

/// Called before each step that changes the disk. An error fails that step.
pub type Hook = Arc<dyn Fn() -> io::Result<()> + Send + Sync>;

pub struct Replica(pub Arc<Mutex<Disk>>, pub Hook);

impl Folder for Replica {
    fn path(&self) -> &Path {
        "simulated".as_ref()
    }

    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        let disk = self.0.lock();
        Ok(disk
            .names
            .iter()
            .map(|(name, &it)| (name.clone(), disk.files[it].cached.len() as u64))
            .collect())
    }

    fn read(&self, name: &str) -> io::Result<Vec<u8>> {
        let disk = self.0.lock();
        Ok(disk.files[disk.number(name)?].cached.clone())
    }

    /// A failure writes half.
    fn write(&mut self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let (result, mut disk) = (self.1(), self.0.lock());
        let bytes = if result.is_ok() { bytes } else { &bytes[..bytes.len() / 2] };
        let (file, start, end) = (disk.file(name), offset as usize, offset as usize + bytes.len());
        file.cached.resize(file.cached.len().max(end), 0);
        file.cached[start..end].copy_from_slice(bytes);
        file.dirty_sectors.extend(start / SECTOR_BYTES..end.div_ceil(SECTOR_BYTES));
        result
    }

    fn resize(&mut self, name: &str, len: u64) -> io::Result<()> {
        self.1().map(|()| self.0.lock().file(name).cached.resize(len as usize, 0))
    }

    /// As on Linux, a failure forgets that the data has yet to be written.
    fn sync(&mut self, name: &str) -> io::Result<()> {
        let (result, mut disk) = (self.1(), self.0.lock());
        let file = disk.file(name);
        let len = if result.is_ok() { file.cached.len() } else { file.durable.len() };
        file.write_back(len, || result.is_ok());
        result
    }

    fn rename(&mut self, from: &str, to: &str) -> io::Result<()> {
        self.1()?;
        let mut disk = self.0.lock();
        let file = disk.number(from)?;
        disk.name(Naming { file, from: Some(from.into()), to: Some(to.into()) });
        Ok(())
    }

    fn remove(&mut self, name: &str) -> io::Result<()> {
        self.1()?;
        let mut disk = self.0.lock();
        let file = disk.number(name)?;
        disk.name(Naming { file, from: Some(name.into()), to: None });
        Ok(())
    }

    fn sync_names(&mut self) -> io::Result<()> {
        self.1()?;
        let mut disk = self.0.lock();
        (disk.durable_names, disk.namings) = (disk.names.clone(), Vec::new());
        Ok(())
    }
}
