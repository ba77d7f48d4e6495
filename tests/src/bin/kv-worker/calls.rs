//! Single calls.

use std::fs::File;
use std::sync::Arc;
use std::time::Duration;

use kv_heap::{Access, LivenessCheck};
use kv_store::{BlockId, Caller, ClientInfo, Protection, SCRATCH_BYTES, Store};
use libkv_client::{Expiry, Write};

use crate::{Reply, client, ok};

pub fn obey(words: &[&str]) -> Reply {
    let client = client();
    match *words {
        ["protection"] => Ok(client.protection().to_string()),
        ["why-ungated"] => Ok(client.why_ungated().unwrap_or("it is not").into()),
        ["get", key] => {
            Ok(client.get(key)?.map_or("miss".into(), |item| item.value.escape_ascii().to_string()))
        }
        ["set", key, value] => client.set(key, value).map(|()| ok())?,
        ["set-for", key, seconds] => {
            let how = Write::set().expiry(Expiry::In(seconds.parse()?));
            client.store(key, "1", how).map(|_| ok())?
        }
        ["set-large", key, len] => client.set(key, vec![7; len.parse()?]).map(|()| ok())?,
        ["incr", key] => Ok(client.incr(key, 1)?.ok_or("miss")?.to_string()),
        ["delete", key] => client.delete(key).map(|_| ok())?,
        ["delete-prefix", prefix] => Ok(client.delete_prefix(prefix)?.to_string()),
        // It says when it has the lease, and is then told the value, or to fail.
        ["compute", key] => {
            let value = client.get_or_compute(key, Expiry::Never, || {
                println!("computing");
                let line = std::io::stdin().lines().next().ok_or("no input")??;
                if line == "fail" { Err("it failed".into()) } else { Reply::Ok(line) }
                    .map(Into::into)
            })?;
            Ok(value.escape_ascii().to_string())
        }
        ["set-as-legacy", key] => set_as_legacy(key),
        ["flush"] => client.flush().map(|()| ok())?,
        _ => panic!("no such command: {words:?}"),
    }
}

/// Writes under an owner like those of the 0.1 release, from which no lock is taken.
fn set_as_legacy(key: &str) -> Reply {
    let open = || File::options().read(true).write(true).open(client().dir().join("default.heap"));
    let liveness = Arc::new(LivenessCheck::new(&open()?.into())?);
    let store = Store::map(&open()?, None, Access::ReadWrite, liveness)?;
    let info =
        ClientInfo::new(std::process::id(), 0, Protection::Ungated, *b"kv-worker\0\0\0\0\0\0\0");
    let presence = store.join(&ClientInfo { is_legacy: true, ..info }, open()?.into())?;
    let caller =
        Caller { owner: presence.owner(), block: BlockId::SHARED, lock_timeout: Duration::MAX };
    let stored = store.writer(&caller, &mut vec![0; SCRATCH_BYTES]).set(
        key.as_bytes(),
        b"legacy",
        &Default::default(),
    )?;
    assert!(stored.is_ok());
    ok()
}
