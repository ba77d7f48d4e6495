//! memcached's flags for what libkv lacks. Tuning is ignored with a notice. What asks for security
//! or a transport is refused.

use anyhow::{Context, Result, bail, ensure};
use clap::Args;

/// Each may also have `no_` in front.
const TUNING: &str = "expirezero_does_not_evict hash_algorithm hashexpand hashpower hot_lru_pct \
    hot_max_factor inline_ascii_resp lru_crawler lru_crawler_sleep lru_crawler_tocrawl \
    lru_maintainer maxconns_fast modern chunked_items relaxed_privileges resp_obj_mem_limit \
    slab_automove slab_automove_freeratio slab_automove_ratio slab_automove_window slab_chunk_max \
    slab_reassign slab_sizes tail_repair_time temporary_ttl track_sizes warm_lru_pct \
    warm_max_factor watcher_logbuf_size worker_logbuf_size";

#[derive(Clone, Debug, PartialEq, Args)]
pub struct MemcachedOptions {
    /// memcached's extended options. Only idle_timeout, read_buf_mem_limit and ssl_* have an effect
    #[arg(short = 'o', long, value_name = "OPTIONS", value_delimiter = ',')]
    extended: Vec<String>,
    #[arg(short = 'U', long, hide = true)]
    udp_port: Option<u16>,
    #[arg(short = 'f', long, hide = true)]
    slab_growth_factor: Option<String>,
    #[arg(short = 'n', long, hide = true)]
    slab_min_size: Option<String>,
    #[arg(short = 'L', long, hide = true)]
    enable_largepages: bool,
    #[arg(short = 'D', long, hide = true)]
    prefix_delimiter: Option<String>,
    #[arg(short = 'e', long, hide = true)]
    memory_file: Option<String>,
    #[arg(short = 'N', long, alias = "napi_ids", hide = true)]
    napi_ids: Option<String>,
    /// There is no watch command anyway.
    #[arg(short = 'W', long, hide = true)]
    disable_watch: bool,
}

impl MemcachedOptions {
    /// Returns the notices for the log.
    pub fn check(&self) -> Result<Vec<String>> {
        ensure!(self.udp_port.unwrap_or(0) == 0, "-U asks for UDP, which libkv lacks; use -U 0");
        let ignored = [
            (self.slab_growth_factor.is_some(), "-f has no effect: there are no slabs"),
            (self.slab_min_size.is_some(), "-n has no effect: there are no slabs"),
            (self.enable_largepages, "-L has no effect: huge pages are always tried"),
            (
                self.prefix_delimiter.is_some(),
                "-D has no effect: there are no statistics by prefix",
            ),
            (self.memory_file.is_some(), "-e has no effect: the heap in --dir outlasts restarts"),
            (self.napi_ids.is_some(), "-N has no effect"),
        ];
        let mut notices: Vec<_> =
            ignored.iter().filter(|(given, _)| *given).map(|&(_, notice)| notice.into()).collect();
        for option in self.extended.iter().filter(|option| !option.is_empty()) {
            notices.extend(check_extended(option).with_context(|| format!("-o {option:?}"))?);
        }
        Ok(notices)
    }
}

fn check_extended(option: &str) -> Result<Option<String>> {
    let (name, value) = option.split_once('=').unwrap_or((option, ""));
    let is_tuning = |name| TUNING.split(' ').any(|known| known == name);
    match name {
        "no_drop_privileges" => {}
        "drop_privileges" => {
            bail!("asks for a seccomp filter, which libkv lacks; use the systemd unit")
        }
        "sock_cookie_id" => bail!("asks for socket marks for a firewall, which libkv lacks"),
        // A key's format is told from its file.
        "ssl_keyformat" => ensure!(
            ["1", "2", "PEM", "DER"].contains(&value),
            "asks for a key that is not in a file, which libkv cannot use; write PEM or DER"
        ),
        "ssl_ciphers" => {
            return Ok(Some(format!(
                "-o {name} has no effect: TLS always uses ECDHE, with AES-GCM or ChaCha20-Poly1305"
            )));
        }
        "ssl_kernel_tls" | "ssl_wbuf_size" => return Ok(Some(format!("-o {name} has no effect"))),
        "ssl_chain_cert" | "ssl_key" | "ssl_ca_cert" | "ssl_verify_mode" | "ssl_min_version" => {
            bail!("needs a value; write {name}=VALUE")
        }
        _ if name.starts_with("proxy_") => bail!("asks for memcached's proxy, which libkv lacks"),
        _ if name.starts_with("ext_") || is_tuning(name.strip_prefix("no_").unwrap_or(name)) => {
            return Ok(Some(format!("-o {name} has no effect")));
        }
        _ => bail!("memcached has no such option; check its spelling"),
    }
    Ok(None)
}
