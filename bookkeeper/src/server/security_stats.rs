//! What `stats` says of TLS and passwords. It names files, and never their contents.

use std::path::PathBuf;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use kv_protocol::Figures;

use super::shared::Shared;
use super::traffic::Traffic;
use crate::options::SecurityOptions;

pub fn counters(shared: &Shared) -> Vec<(&'static str, u64)> {
    let sum = |field: fn(&Traffic) -> &AtomicU64| {
        shared.mailboxes.iter().map(|mailbox| field(&mailbox.traffic).load(Relaxed)).sum()
    };
    let mut counters = vec![
        ("auth_cmds", sum(|traffic| &traffic.logins)),
        ("auth_errors", sum(|traffic| &traffic.failed_logins)),
        ("unauthenticated_kicks", shared.connection_list.dismissed.load(Relaxed)),
    ];
    if shared.security.current().age_of_certificates().is_some() {
        counters.push(("ssl_handshake_errors", sum(|traffic| &traffic.failed_handshakes)));
        counters.push(("ssl_proto_errors", sum(|traffic| &traffic.tls_errors)));
    }
    counters
}

pub fn gauges(shared: &Shared) -> Option<(String, String)> {
    let age = shared.security.current().age_of_certificates()?;
    Some(("time_since_server_cert_refresh".into(), age.as_secs().to_string()))
}

pub fn settings(options: &SecurityOptions) -> Figures {
    let tls = &options.tls;
    let yes_or_no = |yes| if yes { "yes" } else { "no" }.to_owned();
    let name = |path: Option<&PathBuf>| {
        path.map_or("NULL".into(), |path| path.display().to_string().escape_debug().to_string())
    };
    let settings = [
        ("auth_enabled_sasl", yes_or_no(options.enable_sasl)),
        ("auth_enabled_ascii", yes_or_no(options.auth_file.is_some())),
        ("ssl_enabled", yes_or_no(tls.enable_ssl)),
        ("ssl_chain_cert", name(tls.ssl_chain_cert.as_ref())),
        ("ssl_key", name(tls.ssl_key.as_ref().or(tls.ssl_chain_cert.as_ref()))),
        // memcached shows OpenSSL's bits, and not the number that it was given.
        ("ssl_verify_mode", [0, 1, 3, 7][usize::from(tls.ssl_verify_mode)].to_string()),
        ("ssl_ca_cert", name(tls.ssl_ca_cert.as_ref())),
        ("ssl_session_cache", yes_or_no(tls.ssl_session_cache)),
        ("ssl_kernel_tls", yes_or_no(false)),
        ("ssl_min_version", format!("tlsv1.{}", tls.ssl_min_version.max(2))),
    ];
    settings.map(|(name, value)| (name.into(), value)).into()
}
