//! The slow tier's file. `POOL.slow`, beside the heap, is that file or a link to it.

use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use kv_heap::{Access, FileId};
use kv_store::{SlowLabel, Superblock};
use siphasher::sip::SipHasher13;

use super::numa::Nodes;
use super::spec::{SlowPlace, SlowSpec, beside};
use crate::pool::file::{self, Unpublished};

pub struct SlowFile {
    pub writable: File,
    pub read_only: File,
    pub path: PathBuf,
}

fn unpublished(path: &Path) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(".new");
    name.into()
}

fn home_of(heap: &Path) -> u64 {
    SipHasher13::new().hash(heap.as_os_str().as_bytes())
}

fn nodes_of(spec: &SlowSpec) -> u64 {
    let listed = match &spec.place {
        SlowPlace::File(_) => return 0,
        SlowPlace::Nodes(Nodes::WithoutCpus) => &Vec::new(),
        SlowPlace::Nodes(Nodes::Listed(nodes)) => nodes,
    };
    let bytes = listed.iter().flat_map(|node| node.to_le_bytes()).chain([spec.spills.into()]);
    SipHasher13::new().hash(&bytes.collect::<Vec<_>>())
}

fn is_from(heap: &Path) -> impl Fn(&File) -> bool {
    move |file| SlowLabel::read(file).is_some_and(|label| label.home == home_of(heap))
}

impl SlowFile {
    fn open(path: &Path) -> Option<Self> {
        let [writable, read_only] =
            [Access::ReadWrite, Access::ReadOnly].map(|access| file::open(path, access).ok());
        Some(Self { writable: writable?, read_only: read_only?, path: path.into() })
    }

    /// Also finishes a replacement that was cut short after the heap got its name.
    pub fn find(heap: &Path, superblock: &Superblock, named: Option<PathBuf>) -> Result<Self> {
        let linked = fs::read_link(beside(heap)).unwrap_or_else(|_| beside(heap));
        let try_at =
            |path: &Path| Self::open(path).filter(|slow| superblock.owns_slow(&slow.writable));
        let found = named.iter().chain([&linked]).find_map(|path| {
            try_at(&unpublished(path)).map(|_| fs::rename(unpublished(path), path));
            try_at(path)
        });
        let slow = found.with_context(|| {
            format!("the slow tier {linked:?} is missing, cut short or another heap's; put it back, or delete {heap:?} to start empty")
        })?;
        file::allocate_front(&slow.writable, &slow.path, superblock.geometry.shape.slow_bytes)?;
        slow.link(heap)?;
        Ok(slow)
    }

    pub fn create(
        heap: &Path,
        superblock: &Superblock,
        spec: &SlowSpec,
    ) -> Result<(Unpublished, Self)> {
        let path = spec.path(heap);
        for name in [&path, &beside(heap)]
            .into_iter()
            .filter(|&name| !(*name == beside(heap) && name.is_symlink()))
        {
            file::ensure_replaceable(name, is_from(heap))?;
        }
        let (pending, file) = Unpublished::create(unpublished(&path), is_from(heap))?;
        SlowLabel::new(superblock, home_of(heap), nodes_of(spec)).write(&file)?;
        let prepare = || {
            file::set_len(&file, &path, spec.bytes)?;
            if let SlowPlace::Nodes(nodes) = &spec.place {
                nodes.bind(&file, spec.bytes, spec.spills)?;
            }
            file::allocate_front(&file, &path, spec.bytes)?;
            anyhow::Ok(file.sync_all()?)
        };
        prepare().context("cannot make the slow tier; check --slow-tier and --slow-tier-size")?;
        let slow = Self::open(pending.path()).context("cannot open the slow tier")?;
        Ok((pending, Self { path, ..slow }))
    }

    pub fn suits(&self, spec: &SlowSpec, heap: &Path) -> bool {
        self.path == spec.path(heap)
            && SlowLabel::read(&self.writable).is_some_and(|label| label.nodes == nodes_of(spec))
    }

    pub fn link(&self, heap: &Path) -> Result<()> {
        let link = beside(heap);
        if link != self.path && fs::read_link(&link).ok().as_ref() != Some(&self.path) {
            if link.is_symlink() || file::ensure_replaceable(&link, is_from(heap))? {
                fs::remove_file(&link)?;
            }
            symlink(&self.path, &link).with_context(|| format!("cannot create {link:?}"))?;
        }
        Ok(())
    }

    /// Unless its name has passed to a successor.
    pub fn remove(&self, heap: &Path) {
        if FileId::at(&self.path).ok() == FileId::of(&self.writable).ok() {
            let _ = fs::remove_file(&self.path);
        }
        if !beside(heap).exists() {
            let _ = fs::remove_file(beside(heap));
        }
    }

    /// Removes what an earlier heap of this name has left, at `named` or behind the link.
    pub fn remove_leftovers(heap: &Path, named: Option<PathBuf>) {
        for path in named.into_iter().chain(fs::read_link(beside(heap))).chain([beside(heap)]) {
            Self::open(&path)
                .filter(|slow| is_from(heap)(&slow.writable))
                .inspect(|slow| slow.remove(heap));
        }
    }
}
