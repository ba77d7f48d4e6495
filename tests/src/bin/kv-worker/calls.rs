//! Single calls.

use crate::{Reply, client, ok};

pub fn obey(words: &[&str]) -> Reply {
    let client = client();
    match *words {
        ["protection"] => Ok(client.protection().to_string()),
        ["get", key] => {
            Ok(client.get(key)?.map_or("miss".into(), |item| item.value.escape_ascii().to_string()))
        }
        ["set", key, value] => client.set(key, value).map(|()| ok())?,
        ["set-large", key, len] => client.set(key, vec![7; len.parse()?]).map(|()| ok())?,
        ["incr", key] => Ok(client.incr(key, 1)?.ok_or("miss")?.to_string()),
        ["delete", key] => client.delete(key).map(|_| ok())?,
        ["flush"] => client.flush().map(|()| ok())?,
        _ => panic!("no such command: {words:?}"),
    }
}
