use std::collections::BTreeMap;
use std::io::Write;

use anyhow::Result;
use kv_heap::NoKeys;
use kv_heap::host::unix_seconds;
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
        .map(|(owner, info)| (owner.serial(), info, holdings.remove(owner).unwrap_or_default()));
    if json {
        let objects = rows.map(|(client, info, holding)| {
            let (name, protection) = (info.printable_name(), info.protection.to_string());
            json!({ "client": client, "pid": info.pid, "uid": info.uid, "name": name, "protection": protection, "why_ungated": info.why_ungated.map(NoKeys::as_str), "since": info.since, "holding": holding })
        });
        writeln!(out, "{:#}", objects.collect::<Value>())?;
        return Ok(Verdict::Yes);
    }
    writeln!(out, "CLIENT       PID    UID  NAME              MODE          SECONDS  HOLDING")?;
    for (client, info, holding) in rows {
        let (name, age) = (info.printable_name(), unix_seconds().saturating_sub(info.since));
        let holding = if holding.is_empty() { "-".into() } else { holding.join(", ") };
        writeln!(
            out,
            "{client:<8}{:>8}{:>7}  {name:<18}{:<12}{age:>9}  {holding}",
            info.pid, info.uid, info.protection
        )?;
    }
    let mut ungated = BTreeMap::<_, Vec<_>>::new();
    for (owner, reason) in
        clients.iter().filter_map(|(owner, info)| Some((owner, info.why_ungated?)))
    {
        ungated.entry(reason.as_str()).or_default().push(owner.to_string());
    }
    for (reason, owners) in ungated {
        writeln!(out, "\nUngated because {reason}: {}", owners.join(", "))?;
    }
    Ok(Verdict::Yes)
}
