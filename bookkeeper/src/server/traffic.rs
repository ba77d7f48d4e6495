//! What one worker counts for `stats`.

use std::sync::atomic::AtomicU64;

#[derive(Default)]
#[repr(align(128))]
pub struct Traffic {
    pub bytes_read: AtomicU64,
    pub bytes_written: AtomicU64,
    pub yields: AtomicU64,
    pub idle_kicks: AtomicU64,
    /// Connections closed because buffers were over their limit.
    pub closed_over_limit: AtomicU64,
    pub logins: AtomicU64,
    pub failed_logins: AtomicU64,
    pub failed_handshakes: AtomicU64,
    /// Breaches of TLS after the handshake.
    pub tls_errors: AtomicU64,
}
