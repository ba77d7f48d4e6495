use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::standalone::Temporary;
use crate::{Client, Result};

/// Longer waits are cut to this, which keeps the arithmetic on deadlines from overflowing.
const LONGEST_WAIT: Duration = Duration::from_secs(24 * 60 * 60);

/// Whether to keep the heap behind a protection key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Gate {
    /// Yes, wherever one can be had.
    On,
    /// No, and make none of the system calls that concern them.
    Off,
    /// Yes, but only against stray writes. Reads are then faster, and a bug in the program can read
    /// the cache's memory without a fault.
    Writes,
}

impl Gate {
    /// The setting that `KV_GATE` or C's `gate=` names so.
    #[doc(hidden)]
    pub fn named(name: &[u8]) -> Result<Self, String> {
        match name {
            b"" | b"on" => Ok(Self::On),
            b"off" => Ok(Self::Off),
            b"writes" => Ok(Self::Writes),
            _ => Err(format!(
                "KV_GATE cannot be \"{}\"; the choices are writes, on or off",
                name.escape_ascii()
            )),
        }
    }
}

/// A heap's size as `KV_CREATE` or C's `create=` gives it. A bare number counts in MiB.
pub fn parse_size(text: &[u8]) -> Result<u64, String> {
    let bytes = kv_control::size::parse(&String::from_utf8_lossy(text), kv_control::size::MIB);
    bytes
        .map(|bytes| bytes as u64)
        .map_err(|advice| format!("\"{}\" is no size; {advice}", text.escape_ascii()))
}

/// How to attach.
///
/// ```
/// # let _bookkeeper = kv_tests::for_doc_test();
/// use std::time::Duration;
///
/// let cache = libkv_client::Options::new().lock_timeout(Duration::from_millis(50)).attach()?;
/// # Ok::<(), libkv_client::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Options {
    pub(crate) dir: Option<PathBuf>,
    pub(crate) pool: String,
    pub(crate) lock_timeout: Duration,
    pub(crate) rebuild_timeout: Duration,
    pub(crate) bookkeeper_timeout: Duration,
    pub(crate) verify_reads: bool,
    pub(crate) guarded: bool,
    /// The error is a `KV_GATE` that makes no sense.
    pub(crate) gate: Result<Gate, String>,
    /// The size of the heap to make, with the same for `KV_CREATE`.
    pub(crate) create: Option<Result<u64, String>>,
}

impl Default for Options {
    fn default() -> Self {
        Self::new()
    }
}

impl Options {
    /// The defaults. `KV_CREATE`, `KV_POOL`, `KV_GATE`, `KV_LOCK_TIMEOUT_MS` and `KV_VERIFY_READS=1`
    /// change them.
    pub fn new() -> Self {
        let number = |name| std::env::var(name).ok()?.parse::<u64>().ok();
        let defaults = Self {
            dir: None,
            pool: kv_control::pool_from_environment(),
            rebuild_timeout: Duration::from_secs(10),
            lock_timeout: Duration::ZERO,
            bookkeeper_timeout: Duration::from_secs(5),
            verify_reads: number("KV_VERIFY_READS") == Some(1),
            guarded: false,
            create: std::env::var_os("KV_CREATE").filter(|size| !size.is_empty()).map(|size| {
                parse_size(size.as_encoded_bytes())
                    .map_err(|mistake| format!("KV_CREATE={mistake}"))
            }),
            gate: Gate::named(std::env::var_os("KV_GATE").unwrap_or_default().as_encoded_bytes()),
        };
        defaults.lock_timeout(Duration::from_millis(number("KV_LOCK_TIMEOUT_MS").unwrap_or(1000)))
    }

    /// The cache's folder. By default it is `KV_DIR`, or else the first that is in use of
    /// `/dev/shm/libkv-UID`, `/run/libkv` and `/dev/shm/libkv-0`.
    pub fn dir(self, dir: impl AsRef<Path>) -> Self {
        Self { dir: Some(dir.as_ref().to_owned()), ..self }
    }

    /// Does without a bookkeeper while none runs, and makes a heap of this size if the folder has
    /// none. The size is rounded up to whole MiB, and must be 8 MiB at least. A heap that exists keeps
    /// its size. By default it is `KV_CREATE`, such as `64m`.
    pub fn create(self, bytes: u64) -> Self {
        Self { create: Some(Ok(bytes)), ..self }
    }

    /// Which of the folder's pools to use. By default it is `KV_POOL`, or else `default`.
    pub fn pool(self, name: impl Into<String>) -> Self {
        Self { pool: name.into(), ..self }
    }

    /// How long others wait for this client in [`Client::get_or_compute`], and it for them. The
    /// default is ten seconds.
    pub fn rebuild_timeout(self, timeout: Duration) -> Self {
        Self { rebuild_timeout: timeout.min(LONGEST_WAIT), ..self }
    }

    /// How long a write waits for a stopped client that has libkv 0.1 inside. The default is one
    /// second. From any newer client, a write takes the lock over.
    pub fn lock_timeout(self, timeout: Duration) -> Self {
        Self { lock_timeout: timeout.min(LONGEST_WAIT), ..self }
    }

    /// How long to wait for the bookkeeper to answer. The default is five seconds.
    pub fn bookkeeper_timeout(self, timeout: Duration) -> Self {
        Self { bookkeeper_timeout: timeout.min(LONGEST_WAIT), ..self }
    }

    /// Verifies the checksum on every read, so that a damaged item is a miss.
    pub fn verify_reads(self, verify_reads: bool) -> Self {
        Self { verify_reads, ..self }
    }

    /// Asks for [guarded mode](crate::Protection::Guarded) even if direct writes would be allowed.
    pub fn guarded(self, guarded: bool) -> Self {
        Self { guarded, ..self }
    }

    /// Whether to use a protection key. By default it is `KV_GATE` (`on`, `writes` or `off`), or else on.
    pub fn gate(self, gate: Gate) -> Self {
        Self { gate: Ok(gate), ..self }
    }

    /// Asks the bookkeeper for the heap, and maps it. While none runs, it opens a heap that clients
    /// keep themselves. See [`Options::create`].
    pub fn attach(self) -> Result<Client> {
        Client::with_options(self, None)
    }

    /// As [`Client::temporary`], with these options and of this size. The folder is not used.
    pub fn temporary(self, bytes: u64) -> Result<Client> {
        Client::with_options(self, Some(Temporary::new(bytes)?))
    }
}
