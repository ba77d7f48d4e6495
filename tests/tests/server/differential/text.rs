use super::{Dice, Side, abridged};

pub fn command(dice: &mut Dice<'_>) -> Vec<u8> {
    let (key, quiet) =
        (dice.key(), dice.mostly(&["", "", "", " noreply"], &[" other", " 1 2", " "]));
    let line = match dice.pick(&[0, 0, 0, 0, 1, 1, 1, 2, 3, 4, 5, 6]) {
        0 => return storage(dice, &quiet),
        1 => {
            let name = match dice.pick(&["get", "gets", "gets", "gat", "gats"]) {
                name @ ("gat" | "gats") => format!("{name} {}", dice.expiry()),
                name => name.into(),
            };
            // Before it refuses a long key, memcached drops earlier replies and touches earlier keys.
            let keys = (0..dice.pick(&[0, 1, 1, 1, 2, 5, 30])).map(|_| dice.key());
            let keys: String =
                keys.filter(|key| key.len() <= 250).map(|key| format!(" {key}")).collect();
            format!("{name}{keys}")
        }
        2 => {
            let delta = dice.mostly(&["0", "1", "+2"], &["-1", "x", "1x", "18446744073709551616"]);
            format!("{} {} {delta}{quiet}", dice.pick(&["incr", "decr"]), dice.number_key())
        }
        3 => format!("touch {key} {}{quiet}", dice.expiry()),
        4 => format!("delete {key}{}{quiet}", dice.mostly(&[""], &[" 0", " 5"])),
        5 => {
            let number = dice.pick(&["1", "99", "18446744073709551615", "9223372036854775808"]);
            match dice.pick(&["set", "incr", "incr", "decr"]) {
                "set" => return format!("set counter 0 0 {}\r\n{number}\r\n", number.len()).into(),
                name => format!("{name} counter {number}"),
            }
        }
        _ => dice.pick(OTHERS).into(),
    };
    format!("{}{line}{}", dice.mostly(&[""], &["  "]), dice.mostly(&["\r\n"], &["\n"])).into()
}

#[rustfmt::skip]
const OTHERS: &[&str] = &[
    "", "x", "bogus", "GET a", "get a\0b", "set", "set a 0 0", "cas a 0 0 1", "incr a", "touch a",
    "delete", "delete noreply", "verbosity", "verbosity 0", "verbosity x",
    "verbosity 0 noreply", "verbosity noreply", "flush_all", "flush_all 0", "flush_all noreply",
    "flush_all x", "flush_all 0 noreply", "flush_all 0 0 0", "stats bogus", "stats reset",
    "stats detail", "stats detail off", "stats sizes", "stats cachedump", "stats cachedump x y",
    "stats cachedump 99 1", "cache_memlimit", "cache_memlimit 1", "cache_memlimit x",
    "cache_memlimit 2000000000", "shutdown", "slabs", "slabs automove 1", "slabs automove 9",
    "slabs reassign 2 2", "lru", "lru_crawler", "lru_crawler sleep 100", "lru_crawler tocrawl x",
    "lru_crawler crawl 999", "quit",
];

/// After a bad key, flags or expiry, 1.6.18 takes the value for commands. So these are all good.
fn storage(dice: &mut Dice<'_>, quiet: &str) -> Vec<u8> {
    let (key, expiry) = (dice.good_key(), dice.good_expiry());
    let name = dice.pick(&["set", "set", "add", "replace", "append", "prepend", "cas", "cas"]);
    let value = if name.ends_with("pend") { dice.short_value() } else { dice.value() };
    let flags = dice.mostly(&["0", "7", "4294967295"], &["007"]);
    let len = dice.mostly(&[&value.len().to_string()], &["-1", "x", "2147483647"]);
    let token = if name == "cas" { format!(" {}", dice.token()) } else { String::new() };
    let line = format!("{name} {key} {flags} {expiry} {len}{token}{quiet}\r\n");
    with_data(dice, line, &value)
}

/// memcached hangs up on a long line that arrives in pieces, and a value after a bad command is one.
pub fn with_data(dice: &mut Dice<'_>, line: String, value: &str) -> Vec<u8> {
    let broken = value.replace(&"x".repeat(500), &format!("{}\n", "x".repeat(499)));
    format!("{line}{broken}{}", dice.mostly(&["\r\n"], &["!!\r\n", "\n\n"])).into()
}

pub fn normalise(replies: &[u8], side: &mut Side) -> Vec<String> {
    let text = String::from_utf8_lossy(replies);
    let lines = text.split("\r\n").map(|line| {
        let mut words: Vec<String> = line.split(' ').map(Into::into).collect();
        match (line.split(' ').next().unwrap(), &mut words[1..]) {
            ("VALUE", [_, _, _, token]) => {
                *token = side.ordinal(token.parse().unwrap()).to_string()
            }
            ("VA" | "HD" | "NS" | "EX" | "NF" | "EN", flags) => {
                for flag in flags {
                    match (flag.get(..1), flag.get(1..).and_then(|rest| rest.parse::<u64>().ok())) {
                        (Some("c"), Some(token)) => *flag = format!("c{}", side.ordinal(token)),
                        (Some("t" | "l"), Some(seconds)) => {
                            flag.replace_range(1.., &((seconds + 900) / 1000).to_string())
                        }
                        _ => {}
                    }
                }
            }
            _ => {}
        }
        abridged(words.join(" ").as_bytes())
    });
    lines.collect()
}
