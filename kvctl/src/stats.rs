use std::io::Write;

use anyhow::Result;
use libkv_client::Client;
use serde_json::{Map, Value};

use crate::Verdict;

pub fn run(client: &Client, json: bool, out: &mut impl Write) -> Result<Verdict> {
    let (stats, protection) = (client.stats()?, client.protection());
    if json {
        let mut object = Map::from_iter([("protection".into(), protection.to_string().into())]);
        object.extend(stats.iter().map(|(name, value)| (name.into(), value.into())));
        writeln!(out, "{:#}", Value::Object(object))?;
    } else {
        writeln!(out, "{:<30}{protection}", "protection")?;
        stats.iter().try_for_each(|(name, value)| writeln!(out, "{name:<30}{value}"))?;
    }
    Ok(Verdict::Yes)
}
