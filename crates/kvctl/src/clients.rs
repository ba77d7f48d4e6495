use std::collections::BTreeMap;
use std::io::Write;

use anyhow::Result;
use serde_json::{Value, json};

use crate::Verdict;
use crate::heap::Target;

pub fn run(target: &Target, json: bool, out: &mut impl Write) -> Result<Verdict> {
    let store = target.read()?;
    let mut holdings = BTreeMap::<_, Vec<_>>::new();
    for (owner, holding) in store.holdings() {
        holdings.entry(owner).or_default().push(holding.to_string());
    }
    let clients: BTreeMap<_, _> = store.clients().collect();
    let rows = clients
        .iter()
        .map(|(owner, info)| (owner.bits(), info, holdings.remove(owner).unwrap_or_default()));
    if json {
        let objects = rows.map(|(client, info, holding)| {
            let (name, protection) = (info.printable_name(), info.protection.to_string());
            json!({ "client": client, "pid": info.pid, "uid": info.uid, "name": name, "protection": protection, "since": info.since, "holding": holding })
        });
        writeln!(out, "{:#}", objects.collect::<Value>())?;
        return Ok(Verdict::Yes);
    }
    writeln!(out, "CLIENT       PID    UID  NAME              MODE        SECONDS  HOLDING")?;
    for (client, info, holding) in rows {
        let (name, age) = (info.printable_name(), store.now().saturating_sub(info.since));
        let holding = if holding.is_empty() { "-".into() } else { holding.join(", ") };
        writeln!(
            out,
            "{client:<8}{:>8}{:>7}  {name:<18}{:<10}{age:>9}  {holding}",
            info.pid, info.uid, info.protection
        )?;
    }
    Ok(Verdict::Yes)
}
