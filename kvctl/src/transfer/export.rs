use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Args;

use kv_store::{KeyList, Store};

use super::format::Writer;
use super::{Entry, progress};
use crate::Verdict;
use crate::heap::Target;

#[derive(Debug, Args)]
pub struct Export {
    /// The file to write, which appears only once it is whole [default: standard output]
    file: Option<PathBuf>,
}

pub fn export(target: &Target, command: &Export, out: &mut impl Write) -> Result<Verdict> {
    let store = target.read()?;
    let count = match command.file.as_deref().filter(|&path| path != Path::new("-")) {
        Some(path) => write_file(&store, path).with_context(|| format!("cannot write {path:?}"))?,
        None => {
            ensure!(!io::stdout().is_terminal(), "an export is not for a terminal; name a file");
            write_items(&store, out)?
        }
    };
    let _ = writeln!(io::stderr(), "exported {count} items");
    Ok(Verdict::Yes)
}

fn write_file(store: &Store, path: &Path) -> Result<u64> {
    // Renaming would put a plain file in the place of a device, a pipe or a link.
    if path.metadata().is_ok_and(|status| !status.is_file()) {
        return write_items(store, BufWriter::new(File::options().write(true).open(path)?));
    }
    let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    ensure!(
        path.extension().is_none_or(|it| it != "heap"),
        "that is a heap's name; choose another"
    );
    let draft = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(&path))?;
    let count = write_items(store, BufWriter::new(draft.as_file()))?;
    draft.as_file().sync_all()?;
    draft.persist(path)?;
    Ok(count)
}

/// Reading leaves no trace in the statistics or in the items' hotness.
fn write_items(store: &Store, out: impl Write) -> Result<u64> {
    let (reader, progress) =
        (store.reader(()).verifying(true), progress(store.bucket_ids().len() as u64));
    let (mut writer, mut list, mut entry) =
        (Writer::new(out)?, KeyList::default(), Entry::default());
    let flush_at = store.flush_state().pending().filter(|&when| when > store.now());
    for bucket in progress.wrap_iter(store.bucket_ids()) {
        while !reader.list(bucket, &mut list)? {
            list.grow();
        }
        for (key, listed) in list.iter() {
            let mut found = Some(listed);
            while let Some(expected) = found {
                entry.value.resize(expected.len, 0);
                found = reader.get(key, &mut entry.value)?;
                if let Some(item) = found.take_if(|item| item.len <= expected.len) {
                    entry.value.truncate(item.len);
                    key.clone_into(&mut entry.key);
                    let deadlines =
                        [item.expires].into_iter().filter(|&second| second != 0).chain(flush_at);
                    (entry.flags, entry.expires) =
                        (item.flags, store.clock().to_wall(deadlines.min().unwrap_or(0)));
                    writer.write(&entry)?;
                }
            }
        }
        progress.set_message(format!("{} items", writer.count));
    }
    progress.finish_and_clear();
    Ok(writer.finish()?)
}
