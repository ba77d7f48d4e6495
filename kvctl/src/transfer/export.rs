use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;

use kv_store::{KeyCursor, KeyList, Listed};

use super::format::Writer;
use super::{Entry, progress};
use crate::Verdict;
use crate::heap::{CurrentHeap, Target};

const PROGRESS_STEPS: u64 = 1000;

#[derive(Debug, Args)]
pub struct Export {
    /// The file to write, which appears only once it is whole [default: standard output]
    file: Option<PathBuf>,
}

pub fn export(target: &Target, command: &Export, out: &mut impl Write) -> Result<Verdict> {
    let heap = CurrentHeap::of(target)?;
    let count = match command.file.as_deref().filter(|&path| path != Path::new("-")) {
        Some(path) => write_file(heap, path).with_context(|| format!("cannot write {path:?}"))?,
        None => {
            ensure!(!io::stdout().is_terminal(), "an export is not for a terminal; name a file");
            write_items(heap, out)?
        }
    };
    let _ = writeln!(io::stderr(), "exported {count} items");
    Ok(Verdict::Yes)
}

fn write_file(heap: CurrentHeap<'_>, path: &Path) -> Result<u64> {
    // Renaming would put a plain file in the place of a device, a pipe or a link.
    if path.metadata().is_ok_and(|status| !status.is_file()) {
        return write_items(heap, BufWriter::new(File::options().write(true).open(path)?));
    }
    let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    ensure!(
        path.extension().is_none_or(|it| it != "heap"),
        "that is a heap's name; choose another"
    );
    let draft = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(&path))?;
    let count = write_items(heap, BufWriter::new(draft.as_file()))?;
    draft.as_file().sync_all()?;
    draft.persist(path)?;
    Ok(count)
}

/// Reading leaves no trace in the statistics or in the items' hotness.
fn write_items(mut heap: CurrentHeap<'_>, out: impl Write) -> Result<u64> {
    let (mut writer, progress) = (Writer::new(out)?, progress(PROGRESS_STEPS));
    let (mut cursor, mut list, mut entry) =
        (KeyCursor::default(), KeyList::default(), Entry::default());
    loop {
        let store = heap.store();
        let reader = store.reader(()).verifying(true);
        match reader.list_next(&mut cursor, &mut list)? {
            Listed::Keys => {}
            Listed::NeedsRoom => {
                list.grow();
                continue;
            }
            Listed::End => break,
            Listed::OtherHeap => bail!("the heap was made anew during the export; export again"),
        }
        let flush_at = store.flush_state().pending().filter(|&when| when > store.now());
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
        progress.set_position((cursor.share_done() * PROGRESS_STEPS as f64) as u64);
        progress.set_message(format!("{} items", writer.count));
    }
    progress.finish_and_clear();
    Ok(writer.finish()?)
}
