//! `mg` and `me`.

use kv_store::{
    Amendment, Counter, Declined, Error, Item, Marks, Mode, Observer, Store, ThreadCounters, Write,
};

use super::outcome::{Failure, checked, conclude};
use super::request::{Request, check_line};
use crate::dump::describe;
use crate::errors::BAD_FORMAT;
use crate::exchange::{Exchange, Pause};
use crate::line::Line;
use crate::reply::Reply;

/// How often other writers may get in between a read and its amendment.
const ATTEMPTS: usize = 1000;

/// Leaves out hits and misses, since the command counts itself, once, whatever it takes.
struct Bump<'a> {
    counters: ThreadCounters<'a>,
    warms: bool,
}

impl Observer for Bump<'_> {
    fn count(&self, counter: Counter) {
        if matches!(counter, Counter::GetExpired | Counter::GetFlushed) {
            self.counters.count(counter);
        }
    }

    fn saw(&self, hit: kv_store::Hit<'_>) {
        if self.warms {
            self.counters.saw(hit);
        }
    }
}

/// An item as the command found or made it.
struct Found {
    item: Item,
    /// As the client knows it, if the command needs that.
    token: u64,
    won: bool,
    created: bool,
}

pub(crate) fn get(line: &Line<'_>, x: &mut Exchange<'_>) -> Result<(), Pause> {
    conclude(try_get(line, x), x)
}

fn try_get(line: &Line<'_>, x: &mut Exchange<'_>) -> Result<(), Failure> {
    check_line(line, "CLIENT_ERROR options flags are too long")?;
    let request = Request::parse(line.words()[1], &line.words()[2..])?;
    request.check_opaque()?;
    let chosen = request.chosen_token(x)?;
    let hit = checked(fetch(&request, chosen, x), x)?;
    x.writer.counters().count(match (request.ttl, &hit) {
        (None, Some(_)) => Counter::GetHits,
        (None, None) => Counter::GetMisses,
        (Some(_), Some(_)) => Counter::TouchHits,
        (Some(_), None) => Counter::TouchMisses,
    });
    match hit {
        Some(hit) => reply(&request, &hit, x),
        None if request.has(b'q') => {}
        None => {
            request.echo(x.out.put("EN"), |_| None);
            x.out.line("");
        }
    }
    Ok(())
}

fn fetch(
    request: &Request<'_>,
    chosen: Option<u64>,
    x: &mut Exchange<'_>,
) -> Result<Option<Found>, Error> {
    let (key, store, writer) = (request.key(), x.store, x.writer);
    let reader = store.reader(Bump { counters: writer.counters(), warms: !request.has(b'u') });
    let read = |x: &mut Exchange<'_>| match request.has(b'v') {
        true => x.read_value(|room| reader.get(key, room)),
        false => reader.head(key),
    };
    for _ in 0..ATTEMPTS {
        let found = if request.has(b'c') || request.has(b'C') {
            x.with_token(key, read)?
        } else {
            read(x)?.map(|item| (item, 0))
        };
        let outcome = match found {
            None if request.vivify.is_none() => return Ok(None),
            None => vivify(request, chosen, x)?,
            Some((item, token)) if request.ttl.is_none() && !wins(request, &item, store) => {
                Ok(Found { item, token, won: false, created: false })
            }
            Some((item, token)) => amend(request, &item, token, x)?,
        };
        if let Ok(hit) = outcome {
            return Ok(Some(hit));
        }
    }
    Err(Error::Contended)
}

/// Applies `T` and hands out the right to refresh the item, unless it has changed since it was read.
fn amend(
    request: &Request<'_>,
    read: &Item,
    token: u64,
    x: &Exchange<'_>,
) -> Result<Result<Found, Declined>, Error> {
    let mut hit = Found { item: *read, token, won: false, created: false };
    let amended = x.writer.amend(request.key(), |item| {
        if item.cas != read.cas {
            return Err(Declined::Changed);
        }
        hit.item = Item { fetched: read.fetched, ..*item };
        hit.won = wins(request, item, x.store);
        let marks = Marks { won: item.marks.won || hit.won, ..item.marks };
        Ok(Amendment { expiry: request.ttl, marks: Some(marks), ..Amendment::default() })
    })?;
    Ok(amended.map(|_| hit))
}

/// Creates the empty item that `N` asks for on a miss.
fn vivify(
    request: &Request<'_>,
    chosen: Option<u64>,
    x: &Exchange<'_>,
) -> Result<Result<Found, Declined>, Error> {
    let expiry = request.final_expiry(true);
    let marks = Marks { won: true, stale: false };
    let write =
        Write { mode: Mode::Add, expiry: expiry.unwrap_or_default(), marks, ..Write::default() };
    let stub =
        x.write_as(request.key(), chosen, |writer| writer.set(request.key(), &[], &write))?;
    // The reply applies the flags to a blank item, in their order.
    let blank = |item| Item { marks: Marks::default(), expires: 0, ..item };
    Ok(stub.map(|item| {
        let token = chosen.unwrap_or(x.token(item.cas));
        Found { item: blank(item), token, won: true, created: true }
    }))
}

/// Whether this client is the one to refresh the item. `R` sees what an earlier `T` did.
fn wins(request: &Request<'_>, item: &Item, store: &Store) -> bool {
    let is_due = |threshold| {
        let expires =
            request.expiry_until(b'R', false).map_or(item.expires, |ttl| store.second_of(ttl));
        expires != 0 && expires < store.second_of(threshold)
    };
    !item.marks.won && (item.marks.stale || request.recache.is_some_and(is_due))
}

fn reply(request: &Request<'_>, Found { item, token, won, created }: &Found, x: &mut Exchange<'_>) {
    let (store, cas) = (x.store, *token);
    let idle = request.has(b'l').then(|| x.recency.idle_seconds(item.cas, store.now()));
    let ttl = request.shown_ttl(item.expires, *created, x);
    if !request.has(b'u') {
        x.note_use(item);
    }
    let sends_value = request.has(b'v') && request.cas != Some(cas);
    if sends_value {
        x.out.put("VA ").number(item.len);
    } else {
        x.out.put("HD");
    }
    request.echo(x.out, |flag| match flag {
        b'c' => Some(cas.into()),
        b'f' => Some(item.flags.into()),
        b'h' => Some(item.fetched.into()),
        b'l' => idle.map(Into::into),
        b's' => Some(item.len as i128),
        b't' => Some(ttl.into()),
        _ => None,
    });
    for (mark, applies) in [(" Z", item.marks.won), (" X", item.marks.stale), (" W", *won)] {
        if applies {
            x.out.put(mark);
        }
    }
    x.out.line("");
    if sends_value {
        x.out.reserve(item.len + 2);
        x.out.line(&x.value[..item.len]);
    }
}

pub(crate) fn debug(line: &Line<'_>, x: &mut Exchange<'_>) {
    let base64 = line.words().get(2..3).filter(|flag| flag == &[b"b"]).unwrap_or_default();
    let Some(Ok(request)) = line.key().map(|name| Request::parse(name, base64)) else {
        return x.out.line(BAD_FORMAT);
    };
    let Ok(Some(item)) = x.store.reader(()).head(request.key()) else { return x.out.line("EN") };
    x.out.put("ME ").put(line.words()[1]);
    let idle = x.recency.idle_seconds(item.cas, x.store.now());
    describe(request.key(), &item, x.ttl(item.expires), idle, x);
    x.out.line("");
}
