//! `kvctl backup set-aside`.

use std::io::{ErrorKind, Write};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use kv_backup::tools::{self, HeapAside};
use kv_control::{DEFAULT_POOL, Folder};
use kv_heap::Access;
use kv_store::Protection;

use crate::Verdict;
use crate::heap::HeapFile;
use kv_backup::quoted;

pub fn run(path: &Path, out: &mut impl Write) -> Result<Verdict> {
    let path = std::path::absolute(path)?;
    let result = if path.is_dir() { folder(&path, out) } else { heap(&path, out) };
    result.with_context(|| format!("cannot set {path:?} aside"))?;
    Ok(Verdict::Yes)
}

fn folder(path: &Path, out: &mut impl Write) -> Result<()> {
    let place = match tools::set_folder_aside(path) {
        Err(error) if error.kind() == ErrorKind::WouldBlock => {
            bail!("a bookkeeper is using it; stop that first")
        }
        Err(error) if error.kind() == ErrorKind::NotFound => {
            match Folder::at(path).pools_with("heap").first() {
                Some(pool) => bail!("{error}; to set a heap aside, name its file, {pool}.heap"),
                None => bail!(error),
            }
        }
        result => result?,
    };
    let (home, shown) = (quoted(path), quoted(&place));
    writeln!(out, "the backup is now in {place:?}, which is a backup folder itself")?;
    writeln!(out, "to put it back, once {path:?} holds no other: mv -i {shown}/* {home}")?;
    writeln!(out, "to free its space: rm -r {shown}")?;
    Ok(())
}

fn heap(path: &Path, out: &mut impl Write) -> Result<()> {
    path.symlink_metadata()?;
    let pool = path.file_name().and_then(|name| name.to_str()?.strip_suffix(".heap"));
    let (Some(pool), Some(home)) = (pool, path.parent()) else {
        bail!("it is neither a backup's folder nor a heap, whose name ends in .heap");
    };
    // The lock keeps a bookkeeper from starting meanwhile. One that runs may have left this pool
    // down, and then has no part in its heap.
    let _lock = match tools::lock(home) {
        Err(error) if error.kind() == ErrorKind::WouldBlock => {
            ensure!(!is_kept(path)?, "a bookkeeper is using it; stop that first");
            None
        }
        result => Some(result?),
    };
    describe(path, pool, &tools::set_heap_aside(path)?, out)
}

fn is_kept(path: &Path) -> Result<bool> {
    let heap = HeapFile::at(path, Access::ReadOnly)?;
    let Ok(store) = heap.map() else { return Ok(false) };
    Ok(store.clients().any(|(_, client)| client.protection == Protection::Keeper))
}

fn describe(path: &Path, pool: &str, aside: &HeapAside, out: &mut impl Write) -> Result<()> {
    let folder = quoted(&aside.folder);
    let mut put_back = format!("mv -i {} {}", quoted(&aside.heap), quoted(path));
    let mut free = format!("rm -r {folder}");
    writeln!(out, "the heap is now {:?}", aside.heap)?;
    if let Some((old, new)) = &aside.slow {
        writeln!(out, "its slow tier is now {new:?}")?;
        put_back = format!("mv -i {} {} && {put_back}", quoted(new), quoted(old));
        if !new.starts_with(&aside.folder) {
            free += &format!(" {}", quoted(new));
        }
    } else if aside.lacks_slow_tier {
        writeln!(
            out,
            "its slow tier was not found; if that file exists, rename it before a start"
        )?;
    }
    let pool = match pool {
        DEFAULT_POOL => String::new(),
        pool => format!(" --pool {}", quoted(pool.as_ref())),
    };
    writeln!(out, "the next start restores from the backup, or starts empty if there is none")?;
    writeln!(out, "to look into it: kvctl --dir {folder}{pool} export FILE")?;
    writeln!(out, "to put it back, once no other heap has its name: {put_back}")?;
    writeln!(out, "to free its memory: {free}")?;
    Ok(())
}
