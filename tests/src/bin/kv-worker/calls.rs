//! Single calls.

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
        // It says when its turn has come, and is then told the value, or to fail.
        ["compute", key] => {
            let value = client.get_or_compute(key, Expiry::Never, || {
                println!("computing");
                let line = std::io::stdin().lines().next().ok_or("no input")??;
                if line == "fail" { Err("it failed".into()) } else { Reply::Ok(line) }
                    .map(Into::into)
            })?;
            Ok(value.escape_ascii().to_string())
        }
        ["flush"] => client.flush().map(|()| ok())?,
        _ => panic!("no such command: {words:?}"),
    }
}
