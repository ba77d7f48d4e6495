//! The slow tier's file. `POOL.slow`, beside the heap, is that file or a link to it.

use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use kv_heap::{Access, FileId};
use kv_store::{SlowLabel, Superblock};
use siphasher::sip::SipHasher13;

use super::numa::Nodes;
use super::spec::{SlowPlace, SlowSpec, beside};
use crate::dry_run::{DryRun, nearest_folder};
use crate::limits::Limit;
use crate::pool::file::{self, Unpublished};

const CANNOT_MAKE: &str = "cannot make the slow tier; check --slow-tier and --slow-tier-size";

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

fn hash_of_path(heap: &Path) -> u64 {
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
    move |file| SlowLabel::read(file).is_some_and(|label| label.home == hash_of_path(heap))
}

/// A link beside the heap may always be replaced.
fn ensure_names_are_free(heap: &Path, path: &Path) -> Result<()> {
    let link = beside(heap);
    if path != link {
        file::ensure_replaceable(path, is_from(heap))?;
    }
    if !link.is_symlink() {
        file::ensure_replaceable(&link, is_from(heap))?;
    }
    Ok(())
}

impl SlowFile {
    fn open(path: &Path) -> Option<Self> {
        let [writable, read_only] =
            [Access::ReadWrite, Access::ReadOnly].map(|access| file::open(path, access).ok());
        Some(Self { writable: writable?, read_only: read_only?, path: path.into() })
    }

    /// Finds the heap's slow tier, and changes nothing. `named` is where the settings put it.
    pub fn locate(heap: &Path, superblock: &Superblock, named: Option<PathBuf>) -> Result<Self> {
        let linked = fs::read_link(beside(heap)).unwrap_or_else(|_| beside(heap));
        for path in named.iter().chain([&linked]) {
            for name in [&unpublished(path), path] {
                if let Some(slow) = Self::open(name)
                    && superblock.owns_slow(&slow.writable)
                {
                    return Ok(Self { path: path.clone(), ..slow });
                }
            }
        }
        bail!(
            "the slow tier {linked:?} is missing, cut short or another heap's; put it back, or delete {heap:?} to start empty"
        )
    }

    /// Also finishes a replacement that was cut short after the heap got its name.
    pub fn find(heap: &Path, superblock: &Superblock, named: Option<PathBuf>) -> Result<Self> {
        let slow = Self::locate(heap, superblock, named)?;
        if FileId::is_named(&slow.writable, &unpublished(&slow.path)) {
            fs::rename(unpublished(&slow.path), &slow.path)
                .with_context(|| format!("cannot create {:?}", slow.path))?;
        }
        file::allocate_front(&slow.writable, &slow.path, superblock.geometry.shape.slow_bytes)?;
        slow.link(heap)?;
        Ok(slow)
    }

    /// Fails as [`SlowFile::create`] would.
    pub fn try_create(heap: &Path, spec: &SlowSpec, dry_run: &mut DryRun) -> Result<()> {
        let path = spec.path(heap);
        ensure_names_are_free(heap, &path)?;
        file::ensure_replaceable(&unpublished(&path), is_from(heap))?;
        let mut prepare = || {
            dry_run
                .create_file(&unpublished(&path))
                .with_context(|| format!("cannot create {path:?}"))?;
            Limit::FileSize.ensure_allows(spec.bytes, "lower --slow-tier-size")?;
            if let SlowPlace::Nodes(nodes) = &spec.place {
                nodes.share_out(&nearest_folder(&path)?, spec.bytes, spec.spills)?;
            }
            file::try_allocate(&path, spec.bytes, dry_run)
        };
        prepare().context(CANNOT_MAKE)
    }

    pub fn create(
        heap: &Path,
        superblock: &Superblock,
        spec: &SlowSpec,
    ) -> Result<(Unpublished, Self)> {
        let path = spec.path(heap);
        ensure_names_are_free(heap, &path)?;
        let (pending, file) = Unpublished::create(unpublished(&path), is_from(heap))?;
        SlowLabel::new(superblock, hash_of_path(heap), nodes_of(spec)).write(&file)?;
        let prepare = || {
            file::set_len(&file, &path, spec.bytes)?;
            if let SlowPlace::Nodes(nodes) = &spec.place {
                nodes.bind(&file, spec.bytes, spec.spills)?;
            }
            file::allocate_front(&file, &path, spec.bytes)?;
            anyhow::Ok(file.sync_all()?)
        };
        prepare().context(CANNOT_MAKE)?;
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
            if let Some(slow) = Self::open(&path)
                && is_from(heap)(&slow.writable)
            {
                slow.remove(heap);
            }
        }
    }
}
