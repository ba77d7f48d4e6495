//! The commands that concern the whole server.

use std::task::Poll;

use kv_store::Expiry;

use super::answer::{answer, answer_or_fail};
use crate::dump::{Dump, Format};
use crate::errors::{BAD_EXPIRY, BAD_FORMAT};
use crate::exchange::{Exchange, Pause};
use crate::host::{StatsGroup, VERSION};
use crate::line::{Line, expiry, integer};
use crate::reply::Reply;
use crate::step::{Continuation, Step};

pub(super) fn run(line: &Line<'_>, x: &mut Exchange<'_>) -> Result<Step, Pause> {
    match *line.words() {
        [b"version", ..] => x.out.put("VERSION ").line(VERSION),
        [b"quit", ..] => return Err(Pause::Close),
        [b"flush_all", ref rest @ ..] if rest.len() <= 2 => flush(line, x)?,
        [b"verbosity", level] | [b"verbosity", level, _] => match integer(level) {
            Some(level) => {
                x.host.set_verbosity(level);
                answer(line, "OK", x);
            }
            None => answer(line, BAD_FORMAT, x),
        },
        [b"cache_memlimit", mib] | [b"cache_memlimit", mib, _] => {
            answer(line, set_memory_limit(integer(mib), x)?, x);
        }
        [b"shutdown", ..] if !x.rules.shutdown => x.out.line("ERROR: shutdown not enabled"),
        [b"shutdown"] | [b"shutdown", b"graceful"] => {
            x.host.shut_down();
            return Err(Pause::Close);
        }
        [b"shutdown", ..] => x.out.line("CLIENT_ERROR invalid shutdown mode"),
        [b"refresh_certs", ..] => match x.host.refresh_certificates() {
            Ok(()) => x.out.line("OK"),
            Err(why) => x.out.put("SERVER_ERROR ").line(why.replace(char::is_control, " ")),
        },
        [b"watch", ..] => x.out.line("CLIENT_ERROR watch commands not allowed"),
        [b"stats", b"cachedump", ..] if !x.rules.dump => {
            x.out.line("CLIENT_ERROR stats cachedump not allowed");
        }
        [b"stats", b"cachedump", class, limit, ..] => match (integer(class), integer(limit)) {
            (Some(1), Some(limit)) => {
                let lines_left = if limit == 0 { usize::MAX } else { limit };
                return Ok(dump(line, Format::Cachedump { lines_left }));
            }
            (Some(0..64), Some(_)) => x.out.line("END"),
            (Some(64u32..), Some(_)) => x.out.line("CLIENT_ERROR Illegal slab id"),
            _ => x.out.line(BAD_FORMAT),
        },
        [b"stats", ref rest @ ..] => stats(rest, x),
        [b"lru_crawler", b"metadump", _] if !x.rules.dump => {
            x.out.line("ERROR metadump not allowed")
        }
        [b"lru_crawler", b"mgdump", _] if !x.rules.dump => x.out.line("ERROR key dump not allowed"),
        [b"lru_crawler", b"metadump", classes] => {
            return Ok(dump_classes(line, classes, Format::Metadump, x));
        }
        [b"lru_crawler", b"mgdump", classes] => {
            return Ok(dump_classes(line, classes, Format::Mgdump, x));
        }
        [b"slabs", b"automove", _, b"noreply"] => {}
        // A web page could otherwise make a browser send us commands.
        [.., last] if last.starts_with(b"HTTP/") => return Err(Pause::Close),
        ref words => x.out.line(tuning(words)),
    }
    Ok(Step::done(line.len))
}

const BAD_CLASS: &str = "BADCLASS invalid class id";

fn dump(line: &Line<'_>, format: Format) -> Step {
    Step::then(line.len, Continuation::Dump(Box::new(Dump::new(format))))
}

fn dump_classes(line: &Line<'_>, classes: &[u8], format: Format, x: &mut Exchange<'_>) -> Step {
    let Some(has_items) = has_our_class(classes) else {
        x.out.line(BAD_CLASS);
        return Step::done(line.len);
    };
    // memcached now begins a metadump so too, but clients of 1.6.18 would take that for an error.
    if matches!(format, Format::Mgdump) {
        x.out.line("OK");
    }
    if has_items {
        return dump(line, format);
    }
    x.out.line(format.last_line());
    Step::done(line.len)
}

/// Every item counts as being in slab class 1. `None` if a class is invalid.
fn has_our_class(classes: &[u8]) -> Option<bool> {
    if matches!(classes, b"all" | b"hash") {
        return Some(true);
    }
    let mut found = false;
    for word in classes.split(|&byte| byte == b',') {
        let class = integer(word).filter(|class| (1u32..64).contains(class))?;
        found |= class == 1;
    }
    Some(found)
}

/// There are no slabs and no LRU to tune, so these commands have no effect.
fn tuning(words: &[&[u8]]) -> &'static str {
    match *words {
        [b"lru_crawler", b"crawl", classes] => has_our_class(classes).map_or(BAD_CLASS, |_| "OK"),
        [b"lru_crawler", b"sleep" | b"tocrawl", number] => {
            integer::<u32>(number).map_or(BAD_FORMAT, |_| "OK")
        }
        [b"lru_crawler", b"enable" | b"disable"]
        | [b"slabs", b"automove", b"0" | b"1" | b"2"]
        | [b"slabs", b"automove", b"ratio" | b"freeratio", _]
        | [b"lru", b"mode", b"flat" | b"segmented"]
        | [b"lru", b"temp_ttl", _]
        | [b"lru", b"tune", _, _, _, _] => "OK",
        [b"slabs", b"automove", b"window", seconds] => match integer::<u32>(seconds) {
            Some(3..=1800) => "OK",
            Some(_) => "CLIENT_ERROR automove window too low or too high",
            None => BAD_FORMAT,
        },
        [b"slabs", b"reassign", from, to] => match (integer::<i32>(from), integer::<i32>(to)) {
            (Some(from), Some(to)) if from == to => "SAME src and dst class are identical",
            (Some(_), Some(_)) => "NOSPARE source class has no spare pages",
            _ => BAD_FORMAT,
        },
        _ => "ERROR",
    }
}

fn flush(line: &Line<'_>, x: &mut Exchange<'_>) -> Result<(), Pause> {
    let when = match *line.words() {
        [_] | [_, b"noreply"] => Some(Expiry::Never),
        _ => expiry(line.words()[1]),
    };
    let reply = match when {
        _ if !x.rules.flush => Ok("CLIENT_ERROR flush_all not allowed"),
        None => Ok(BAD_EXPIRY),
        Some(when) => x.attempt(x.writer.flush(when))?.map(|()| "OK"),
    };
    answer_or_fail(line, reply, x);
    Ok(())
}

fn set_memory_limit(mib: Option<u32>, x: &Exchange<'_>) -> Result<String, Pause> {
    Ok(match mib {
        None => "ERROR".into(),
        Some(..8) => "MEMLIMIT_TOO_SMALL cannot set maxbytes to less than 8m".into(),
        Some(1_000_000_001..) => "MEMLIMIT_ADJUST_FAILED input value is megabytes not bytes".into(),
        Some(mib) => match x.host.set_memory_limit(mib) {
            Poll::Pending => return Err(Pause::Moving),
            Poll::Ready(Ok(())) => "OK".into(),
            Poll::Ready(Err(why)) => format!("MEMLIMIT_ADJUST_FAILED {}", why.escape_debug()),
        },
    })
}

fn stats(arguments: &[&[u8]], x: &mut Exchange<'_>) {
    let last_line = match *arguments {
        [b"reset", ..] => {
            x.host.reset_stats();
            "RESET"
        }
        [b"detail", b"on" | b"off", ..] => "OK",
        [b"detail", b"dump", ..] | [b"extstore", ..] => "END",
        [b"detail", ..] => "CLIENT_ERROR usage: stats detail on|off|dump",
        [b"cachedump", ..] => "CLIENT_ERROR bad command line",
        _ => match StatsGroup::named(arguments.first().copied().unwrap_or_default()) {
            None => "ERROR",
            Some(group) => {
                for (name, value) in x.host.stats(group) {
                    x.out.put("STAT ").put(name).put(" ").line(value);
                }
                "END"
            }
        },
    };
    x.out.line(last_line);
}
