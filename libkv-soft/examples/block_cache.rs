//! Prints a file through a block cache that all runs of this program share.
//!
//!     cargo run -p libkv-soft --example block_cache FILE >/dev/null

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};

use libkv_client::Client;
use libkv_soft::{Cause, SoftArray};

const BLOCK_BYTES: usize = 16 << 10;

fn main() -> Result<(), Cause> {
    let file = File::open(std::env::args_os().nth(1).ok_or("name a file")?)?;
    let status = file.metadata()?;
    // A file that has changed gets another name, so its old blocks are never read again.
    let name = format!(
        "blocks:{}:{}:{}.{}",
        status.dev(),
        status.ino(),
        status.ctime(),
        status.ctime_nsec()
    );
    let len = status.len() as usize;
    let blocks =
        SoftArray::new(&Client::attach()?, &name, len.div_ceil(BLOCK_BYTES), move |index| {
            let mut block = vec![0; BLOCK_BYTES.min(len - index * BLOCK_BYTES)];
            file.read_exact_at(&mut block, (index * BLOCK_BYTES) as u64)?;
            Ok(block)
        });
    for index in 0..blocks.len() {
        std::io::stdout().write_all(&blocks.get(index)?)?;
    }
    eprintln!("{}", blocks.usage());
    Ok(())
}
