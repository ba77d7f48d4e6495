//! How each replica is, as the bookkeeper knows it. No disk is touched, so one that hangs is no hindrance.

use std::io::Write;

use anyhow::{Context, Result};
use kv_backup::{ReplicaState, ReplicaStatus};
use kv_control::{ConfigRequest, Folder};

use crate::heap::Target;
use crate::{Verdict, config};

pub fn replicas(folder: &Folder, pool: &str) -> Result<Vec<ReplicaStatus>> {
    let mut reply = Vec::new();
    config::ask(folder, pool.into(), ConfigRequest::Replicas, &mut reply)?;
    serde_json::from_slice(&reply).context("the bookkeeper's reply makes no sense")
}

pub fn describe(replica: &ReplicaStatus) -> String {
    let state = match replica.state {
        ReplicaState::InStep => "is in step",
        ReplicaState::Following => "follows",
        ReplicaState::CatchingUp => "is catching up, and does not count yet",
        ReplicaState::Failed => "has failed",
    };
    let mut text = format!("{:?} {state}", replica.location);
    if replica.lag_ms > 0 {
        text += &format!(", {:.1} s behind", replica.lag_ms as f64 / 1e3);
    }
    if replica.is_nearly_full {
        text += ", on a disk that is nearly full";
    }
    if let Some(cause) = &replica.cause {
        text += &format!(": {}", cause.replace(|it: char| it.is_control() && it != '\n', "?"));
    }
    text
}

pub fn run(target: &Target, json: bool, out: &mut impl Write) -> Result<Verdict> {
    let replicas = replicas(&target.folder, &target.pool)?;
    if json {
        writeln!(out, "{}", serde_json::to_string_pretty(&replicas)?)?;
    } else {
        replicas.iter().try_for_each(|replica| writeln!(out, "{}", describe(replica)))?;
    }
    let counts =
        |it: &ReplicaStatus| matches!(it.state, ReplicaState::InStep | ReplicaState::Following);
    Ok(match replicas.iter().filter(|replica| !counts(replica)).count() {
        _ if replicas.is_empty() => Verdict::No("this pool has no backup".into()),
        0 => Verdict::Yes,
        behind => {
            Verdict::No(format!("{behind} of {} replicas cannot be relied on", replicas.len()))
        }
    })
}
