//! Each finding that is not good comes with its remedy.

use std::fs;
use std::io::Write;
use std::os::unix::fs::MetadataExt;

use anyhow::Result;
use bytesize::ByteSize;
use kv_backup::{ReplicaState, ReplicaStatus};
use kv_control::Folder;
use kv_gate::{Gate, NoKeys};
use kv_store::DiskTrouble;
use libkv_client::{Client, Protection};
use nix::sys::statfs::{TMPFS_MAGIC, statfs};

use crate::backup::status;
use crate::heap::Target;
use crate::{Verdict, down};

const DEFAULT_HEAP_BYTES: u64 = 64 << 20;
const LONG_LAG_MILLIS: u64 = 30_000;

enum Finding {
    Good(String),
    Warning(String, &'static str),
    Problem(String, &'static str),
}

pub fn run(
    target: &Target,
    client: libkv_client::Result<Client>,
    out: &mut impl Write,
) -> Result<Verdict> {
    let folder = &target.folder;
    let is_standalone = target.read().is_ok_and(|store| store.is_standalone());
    let mut findings = vec![
        ("bookkeeper", bookkeeper(folder, &client, is_standalone)),
        ("protection keys", protection_keys(client.as_ref().ok())),
        ("huge pages", huge_pages(folder, client.as_ref().ok())),
        ("free space", free_space(target)),
        ("permissions", permissions(target, is_standalone)),
    ];
    let down_pools = down::causes(folder, 9);
    let is_up = |pool: &str| !down_pools.contains_key(pool);
    findings.extend(backups(folder, is_up).into_iter().map(|finding| ("backup", finding)));
    findings.extend(
        down_pools.into_values().map(|cause| ("pool", Finding::Problem(cause, down::REMEDY))),
    );
    for (subject, finding) in &findings {
        match finding {
            Finding::Good(fact) => writeln!(out, "ok       {subject}: {fact}")?,
            Finding::Warning(fact, remedy) => {
                writeln!(out, "warning  {subject}: {fact}\n         remedy: {remedy}")?
            }
            Finding::Problem(fact, remedy) => {
                writeln!(out, "problem  {subject}: {fact}\n         remedy: {remedy}")?
            }
        }
    }
    let has_problem = findings.iter().any(|(_, finding)| matches!(finding, Finding::Problem(..)));
    Ok(if has_problem { Verdict::No("there are problems".into()) } else { Verdict::Yes })
}

fn bookkeeper(
    folder: &Folder,
    client: &libkv_client::Result<Client>,
    is_standalone: bool,
) -> Finding {
    match client {
        Ok(_) if is_standalone => Finding::Good(format!(
            "none runs in {:?}, so clients clean the heap; a backup, elastic memory, guarded mode \
             and sockets would need one",
            folder.path()
        )),
        Ok(client) if client.is_read_only() => {
            Finding::Good(format!("admits this user for reading, in {:?}", folder.path()))
        }
        Ok(_) => Finding::Good(format!("admits this user, in {:?}", folder.path())),
        Err(error) => Finding::Problem(error.to_string(), "do that, and run kvctl doctor again"),
    }
}

fn protection_keys(client: Option<&Client>) -> Finding {
    let guarded = client.is_some_and(|client| client.protection() == Protection::Guarded);
    match Gate::unless_turned_off() {
        Ok(_) if guarded => Finding::Good("they work, and this user's clients run guarded".into()),
        Ok(_) => Finding::Good("they work, so clients run gated".into()),
        Err(reason) if guarded => {
            Finding::Good(format!("{reason}, but this user's clients run guarded"))
        }
        Err(reason) => Finding::Warning(
            format!("{reason}, so clients run ungated and their stray writes can damage the cache"),
            match reason {
                NoKeys::Kernel => {
                    "boot without nopku, or start kv-bookkeeper with --protection require"
                }
                NoKeys::Seccomp | NoKeys::AllTaken => {
                    "allow pkey_alloc and pkey_mprotect in the sandbox, or start kv-bookkeeper with --protection require"
                }
                NoKeys::TurnedOff => "unset KV_GATE",
                NoKeys::Cpu | NoKeys::Ineffective => {
                    "start kv-bookkeeper with --protection require, or use a CPU with the pku flag"
                }
            },
        ),
    }
}

fn huge_pages(folder: &Folder, client: Option<&Client>) -> Finding {
    const REMEDY: &str = "use Linux 6.1 or later, with /sys/kernel/mm/transparent_hugepage/shmem_enabled not set to deny; \
                          a large heap takes some seconds to get them";
    if statfs(folder.path()).is_ok_and(|system| system.filesystem_type() != TMPFS_MAGIC) {
        return Finding::Warning(
            "the folder is not on tmpfs, so calls are slower".into(),
            "choose a folder in /dev/shm or /run, unless the heap must outlast a reboot",
        );
    }
    let setting = fs::read_to_string("/sys/kernel/mm/transparent_hugepage/shmem_enabled");
    if setting.map_or(true, |setting| setting.contains("[deny]")) {
        return Finding::Warning("the kernel gives shared memory none".into(), REMEDY);
    }
    // Reading statistics maps the start of the heap.
    match client.and_then(|client| client.stats().ok()).map(|_| maps_huge_shared_pages()) {
        Some(true) => Finding::Good("the heap has them".into()),
        Some(false)
            if client
                .and_then(|client| client.stats().ok())
                .is_some_and(|stats| stats.get("held_bytes") != stats.get("limit_maxbytes")) =>
        {
            Finding::Good("a pool that shares its memory does without them".into())
        }
        Some(false) => Finding::Warning("the heap has none, so calls are slower".into(), REMEDY),
        None => Finding::Good("the kernel allows them".into()),
    }
}

fn maps_huge_shared_pages() -> bool {
    let usage = fs::read_to_string("/proc/self/smaps_rollup").unwrap_or_default();
    usage
        .lines()
        .filter_map(|line| line.strip_prefix("ShmemPmdMapped:"))
        .any(|amount| amount.trim() != "0 kB")
}

fn free_space(target: &Target) -> Finding {
    let folder = &target.folder;
    let held = || target.read().ok().map(|store| store.held_bytes() as u64);
    let Some(system) = folder.path().ancestors().find_map(|path| statfs(path).ok()) else {
        return Finding::Problem(
            "cannot find the folder's file system".into(),
            "choose another folder with --dir",
        );
    };
    let free = system.blocks_available() * system.block_size() as u64;
    match fs::metadata(target.heap()) {
        Ok(heap) if held().is_some_and(|held| heap.blocks() * 512 < held && held == heap.len()) => Finding::Problem(
            "the heap file has holes, and touching one on a full file system would kill a client"
                .into(),
            "restart kv-bookkeeper, which fills them",
        ),
        Ok(heap) => Finding::Good(format!(
            "the heap's {} are allocated, and {} more are free",
            ByteSize(held().unwrap_or(heap.len())),
            ByteSize(free)
        )),
        Err(_) if free > DEFAULT_HEAP_BYTES || system.blocks() == 0 => {
            Finding::Good(format!("{} are free", ByteSize(free)))
        }
        Err(_) => Finding::Problem(
            format!("{} are too few for a heap of the default size", ByteSize(free)),
            "lower -m, choose another folder with --dir, or enlarge the file system (in Docker, with --shm-size)",
        ),
    }
}

fn backups(folder: &Folder, is_up: impl Fn(&str) -> bool) -> Vec<Finding> {
    let mut findings = Vec::new();
    for (pool, stats) in crate::pools::readable(folder).into_iter().filter(|(pool, _)| is_up(pool))
    {
        let Some((_, errno)) = stats.named().find(|&(name, _)| name == "backup_errno") else {
            continue;
        };
        let (cause, that) =
            (std::io::Error::from_raw_os_error(errno as i32), format!("that of pool {pool}"));
        let replicas = status::replicas(folder, &pool).unwrap_or_default();
        match errno {
            0 if replicas.is_empty() => {
                findings.push(Finding::Good(format!("{that} can be written")))
            }
            0 => {}
            _ if DiskTrouble::means_full(errno as i32) => findings.push(Finding::Problem(
                format!(
                    "{that} is full, so writes are refused, apart from deletes and flushes: {cause}"
                ),
                "make room on its disk, or delete items; writes then resume by themselves",
            )),
            _ => findings.push(Finding::Problem(
                format!("{that} fails, so writes are refused: {cause}"),
                "repair its disk; the bookkeeper's log names the file",
            )),
        }
        findings.extend(replicas.iter().map(|it| replica(&pool, it)));
    }
    findings
}

fn replica(pool: &str, replica: &ReplicaStatus) -> Finding {
    let fact = format!("pool {pool}'s replica {}", status::describe(replica));
    match replica.state {
        ReplicaState::Failed => {
            Finding::Problem(fact, "remove the cause, and it catches up by itself")
        }
        ReplicaState::CatchingUp => {
            Finding::Warning(fact, "wait; kvctl backup status shows how it gets on")
        }
        _ if replica.is_nearly_full => Finding::Warning(fact, "make room on that disk"),
        _ if replica.lag_ms > LONG_LAG_MILLIS => {
            Finding::Warning(fact, "give it a faster disk or link")
        }
        _ => Finding::Good(fact),
    }
}

fn permissions(target: &Target, is_standalone: bool) -> Finding {
    let folder = &target.folder;
    let mode =
        |path: &std::path::Path| fs::metadata(path).map(|status| status.mode() & 0o7777).ok();
    match (mode(folder.path()), mode(&target.heap())) {
        _ if folder.is_usurped() => Finding::Problem(
            "the folder belongs to another user".into(),
            "remove it, or set KV_DIR",
        ),
        (_, Some(heap)) if heap & 0o077 != 0 && !is_standalone => Finding::Problem(
            format!("the heap file has mode {heap:o}, so others can bypass the bookkeeper"),
            "give it mode 600",
        ),
        (Some(dir), _) if dir & 0o002 != 0 => Finding::Warning(
            "anyone can put files in the folder, and pose as the bookkeeper".into(),
            "use a folder of its own, with mode 755",
        ),
        (_, Some(heap)) if is_standalone => {
            Finding::Good(format!("the heap file has mode {heap:o}, which decides who gets in"))
        }
        (_, Some(_)) => Finding::Good("only the bookkeeper's user can open the heap file".into()),
        (_, None) => Finding::Good("there is no heap file to look at".into()),
    }
}
