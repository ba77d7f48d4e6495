//! What a look has found, as text and as JSON. Keys are escaped in both.

use bytesize::ByteSize;
use serde_json::{Value, json};

use super::prefixes::{KEPT, Prefixes, Size};
use super::ranking::Ranking;
use crate::escaping::escape;

pub struct Report {
    /// Or why there is none.
    pub(super) ranking: Result<Ranking, String>,
    pub(super) prefixes: Prefixes,
    pub(super) has_guarded_clients: bool,
}

impl Report {
    /// Why there are no [`Report::key_lines`], if so.
    pub fn failure(&self) -> Option<&str> {
        self.ranking.as_ref().err().map(String::as_str)
    }

    /// A heading, and a line for each key. Narrow lines leave more room for the key.
    pub fn key_lines(&self, is_narrow: bool) -> Vec<String> {
        let Ok(ranking) = &self.ranking else { return Vec::new() };
        let line = |rate: &str, error: &str, share: &str, key: &str| match is_narrow {
            true => format!("{rate:>10}  {key}"),
            false => format!("{rate:>10}  {error:>7}  {share:>7}  {key}"),
        };
        let mut lines = vec![line("reads/s", "error", "share", "key")];
        lines.extend(ranking.keys.iter().map(|(key, estimate)| {
            let rate = estimate.share * ranking.reads_per_second;
            let error = estimate.error.map(|error| format!("{:.0}%", (100.0 * error).ceil()));
            line(
                &format!("{rate:.0$}", usize::from(rate < 10.0)),
                error.as_deref().unwrap_or("or more"),
                &format!("{:.2}%", 100.0 * estimate.share),
                &escape(key),
            )
        }));
        lines.push(line(&format!("{:.0}", ranking.reads_per_second), "", "", "(all keys)"));
        lines
    }

    /// A heading, and a line for each prefix.
    pub fn prefix_lines(&self, is_narrow: bool) -> Vec<String> {
        let Prefixes { largest, total, .. } = &self.prefixes;
        let columns = |items: &str, bytes: &str, share: &str, name: &str| match is_narrow {
            true => format!("{bytes:>10}  {name}"),
            false => format!("{items:>10}  {bytes:>10}  {share:>6}  {name}"),
        };
        let line = |name: &str, size: Size| {
            let share = format!("{:.1}%", 100.0 * size.bytes as f64 / total.bytes.max(1) as f64);
            let bytes = ByteSize(size.bytes).to_string();
            columns(&size.items.to_string(), &bytes, &share, name)
        };
        let mut lines = vec![columns("items", "bytes", "share", "prefix")];
        lines.extend(largest.iter().map(|(prefix, size)| match prefix.is_empty() {
            true => line("(no prefix)", *size),
            false => line(&escape(prefix), *size),
        }));
        let others = self.prefixes.others();
        if others.items > 0 {
            lines.push(line("(all others)", others));
        }
        lines
    }

    /// What makes the figures less exact than usual.
    pub fn notes(&self) -> Vec<String> {
        let mut notes = Vec::new();
        if self.has_guarded_clients && self.ranking.is_ok() {
            notes.push(
                "Guarded clients report reads in batches, so their busiest keys show too few."
                    .into(),
            );
        }
        if !self.prefixes.is_complete {
            notes.push(format!(
                "There are many prefixes. One with under 1/{KEPT} of the bytes may be left out."
            ));
        }
        notes
    }

    pub(super) fn to_json(&self) -> Value {
        let ranking = self.ranking.as_ref().ok();
        let keys = ranking.map(|ranking| {
            Vec::from_iter(ranking.keys.iter().map(|(key, estimate)| {
                json!({
                    "key": escape(key),
                    "reads_per_second": estimate.share * ranking.reads_per_second,
                    "share": estimate.share,
                    "error": estimate.error,
                })
            }))
        });
        let prefixes = self.prefixes.largest.iter().map(|(prefix, size)| {
            json!({ "prefix": escape(prefix), "items": size.items, "bytes": size.bytes })
        });
        json!({
            "keys": keys,
            "reads_per_second": ranking.map(|ranking| ranking.reads_per_second),
            "search_seconds": ranking.map(|ranking| ranking.search_window.as_secs_f64()),
            "prefixes": Vec::from_iter(prefixes),
            "items": self.prefixes.total.items,
            "bytes": self.prefixes.total.bytes,
            "notes": self.notes(),
        })
    }
}
