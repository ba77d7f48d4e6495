//! Whether this process may have what the settings need: descriptors, address space and /proc.

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::LazyLock;

use anyhow::{Context, Result};
use kv_store::{Geometry, Origin};

use crate::config::PoolConfig;
use crate::limits::{self, Limit, RESERVED_ADDRESS_BYTES, RESERVED_FILES};
use crate::size::MIB;

/// The standard streams, the folder, its watch, the control socket, signals, the clock, metrics and
/// one client.
const FILES_WITHOUT_POOLS: usize = 10;
/// The governor, the clock, the metrics server and the watchdog.
const THREADS_WITHOUT_POOLS: usize = 4;
/// A stack and some buffers.
const THREAD_BYTES: usize = 2 * MIB + MIB / 4;

/// The program and its libraries. The first check comes before any heap or thread.
static PROGRAM_BYTES: LazyLock<usize> = LazyLock::new(limits::mapped_bytes);

pub fn ensure_boot_id() -> Result<()> {
    Origin::of(&File::options().read(true).custom_flags(libc::O_PATH).open("/")?).context(
        "it needs /proc mounted, with /proc/sys/kernel/random/boot_id, to tell whether a heap has \
         been through a reboot",
    )?;
    Ok(())
}

/// The sums leave out what is needed only for a while. A failure there names its limit too.
pub fn ensure_limits_allow(pool_configs: &[PoolConfig]) -> Result<()> {
    let (mut files, mut threads, mut heap_bytes) = (FILES_WITHOUT_POOLS, THREADS_WITHOUT_POOLS, 0);
    for PoolConfig { spec, server, .. } in pool_configs {
        heap_bytes += spec.heap_bytes.unwrap_or(Geometry::MIN_HEAP_BYTES);
        files += 2;
        threads += spec.cleaners + 1;
        if let Some(slow) = &spec.slow {
            heap_bytes += slow.bytes;
            files += 2;
        }
        if let Some(backup) = &spec.backup {
            files += 3 * (backup.folders.len() + backup.prefixes.len());
            // Each replica has one. One in S3 also renews its lease, and looks its server up.
            threads += 1 + backup.folders.len() + 3 * backup.prefixes.len();
        }
        let sockets = server.addresses()?.len() + usize::from(server.unix_socket.is_some());
        if sockets > 0 {
            // The acceptor and each worker have a poll and a waker.
            files += sockets + 2 * (server.threads() + 1);
            threads += server.threads() + 1;
        }
    }
    Limit::OpenFiles.ensure_allows(files + RESERVED_FILES, "use fewer pools or threads")?;
    let bytes = *PROGRAM_BYTES + threads * THREAD_BYTES + heap_bytes + RESERVED_ADDRESS_BYTES;
    Limit::AddressSpace.ensure_allows(bytes, "lower -m or max-memory, all of which each pool maps")
}
