//! Reading a small file, however an editor has saved it.

use std::borrow::Cow;
use std::fs::File;
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Result, ensure};
use encoding_rs::{Encoding, UTF_8};

const LONGEST_BYTES: u64 = 4 << 20;

/// Only a regular file, since a pipe could keep us waiting, and could not be read again.
pub(crate) fn read(path: &Path) -> Result<Vec<u8>> {
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
    ensure!(file.metadata()?.is_file(), "it is not a regular file");
    let mut bytes = Vec::new();
    let len = file.take(LONGEST_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(len as u64 <= LONGEST_BYTES, "it has more than 4 MiB");
    Ok(bytes)
}

/// Drops a byte order mark, makes UTF-8 of UTF-16, and ends each line with a line feed alone. Other
/// bytes stay as they are.
pub(crate) fn plain_text(bytes: &[u8]) -> Vec<u8> {
    let text: Cow<'_, [u8]> = match Encoding::for_bom(bytes) {
        None => bytes.into(),
        Some((encoding, mark_bytes)) if encoding == UTF_8 => bytes[mark_bytes..].into(),
        Some((encoding, _)) => encoding.decode(bytes).0.into_owned().into_bytes().into(),
    };
    let lines = text.split(|&byte| byte == b'\n');
    let lines = lines.map(|line| line.strip_suffix(b"\r").unwrap_or(line));
    lines.flat_map(|line| line.split(|&byte| byte == b'\r')).collect::<Vec<_>>().join(&b'\n')
}
