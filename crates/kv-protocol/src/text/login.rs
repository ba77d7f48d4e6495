//! The text protocol before a login, which is a `set` of "user password" under any key.

use crate::exchange::{Exchange, Pause};
use crate::host::StatsGroup;
use crate::line::{Line, data_block, data_len};
use crate::login::{Attempts, LONGEST_TOKEN_BYTES};
use crate::reply::Reply;
use crate::step::Step;

const LONGEST_LINE_BYTES: usize = 2048;
const UNAUTHENTICATED: &str = "CLIENT_ERROR unauthenticated";

pub(crate) fn log_in(
    input: &[u8],
    attempts: &mut Attempts,
    x: &mut Exchange<'_>,
) -> Result<Step, Pause> {
    let Some(end) = memchr::memchr(b'\n', &input[..input.len().min(LONGEST_LINE_BYTES)]) else {
        let may_end = input.len() < LONGEST_LINE_BYTES;
        return Err(if may_end { Pause::NeedsInput } else { Pause::Close });
    };
    let line = &Line::parse(input, end);
    let token_len = match *line.words() {
        [b"stats", b"libkv"] if attempts.login.may_identify => {
            for (name, value) in x.host.stats(StatsGroup::Libkv) {
                x.out.put("STAT ").put(name).put(" ").line(value);
            }
            x.out.line("END");
            attempts.has_identified = true;
            return Err(Pause::Close);
        }
        _ if !attempts.login.text => return Err(Pause::Close),
        [b"quit", ..] => return Err(Pause::Close),
        [b"set", _, _, _, len, ..] => data_len(len),
        _ => None,
    };
    let (reply, consumed) = match token_len {
        None => (UNAUTHENTICATED, line.len),
        Some(len) if len > LONGEST_TOKEN_BYTES => {
            x.out.line("CLIENT_ERROR auth token too long");
            return Err(Pause::Close);
        }
        Some(len) => (check(data_block(line, len)?, attempts, x), line.len + len + 2),
    };
    x.out.line(reply);
    attempts.count_request()?;
    Ok(Step::done(consumed))
}

fn check(token: Option<&[u8]>, attempts: &mut Attempts, x: &Exchange<'_>) -> &'static str {
    let Some(token) = token else { return "CLIENT_ERROR bad command line termination" };
    match memchr::memchr(b' ', token) {
        None => "CLIENT_ERROR bad authentication token format",
        Some(at) if attempts.check(&token[..at], &token[at + 1..], x) => "STORED",
        Some(_) => "CLIENT_ERROR authentication failure",
    }
}
