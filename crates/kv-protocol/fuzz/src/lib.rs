//! Any input must be answered without a panic or an endless loop, and in the same way however it is
//! cut up. Two heaps go through the same calls, so that even their cas tokens agree.
//!
//! A client that has not logged in must also reach nothing, and hold little.

use std::sync::{Arc, LazyLock};
use std::task::Poll;
use std::time::Duration;

use kv_heap::{Access, Life, Liveness, Owner};
use kv_protocol::{
    Aliases, Exchange, Figures, Host, Login, Pause, Protocol, Recency, Rules, Session, StatsGroup,
};
use kv_store::{
    BlockId, Caller, Expiry, Geometry, SCRATCH_BYTES, Settings, Store, Superblock, Write,
};

const HEAP_BYTES: usize = 8 << 20;
/// The longest request of a client that has not logged in, and all its replies together.
const STRANGERS_BYTES: usize = 9000;

struct Alone;

impl Liveness for Alone {
    fn life_of(&self, _: Owner) -> Life {
        Life::Alive
    }
}

impl Host for Alone {
    fn stats(&self, group: StatsGroup) -> Figures {
        vec![("group".into(), format!("{group:?}"))]
    }

    fn reset_stats(&self) {}

    fn set_verbosity(&self, _: u32) {}

    fn set_memory_limit(&self, _: u32) -> Poll<Result<(), String>> {
        Poll::Ready(Ok(()))
    }

    fn shut_down(&self) {}
}

/// The host of a client that has not logged in.
struct Wary;

impl Host for Wary {
    fn stats(&self, group: StatsGroup) -> Figures {
        assert_eq!(group, StatsGroup::Libkv);
        Alone.stats(group)
    }

    fn reset_stats(&self) {
        panic!("a stranger has reset the statistics");
    }

    fn set_verbosity(&self, _: u32) {
        panic!("a stranger has set the verbosity");
    }

    fn set_memory_limit(&self, _: u32) -> Poll<Result<(), String>> {
        panic!("a stranger has set the limit");
    }

    fn shut_down(&self) {
        panic!("a stranger has shut us down");
    }

    fn check_password(&self, user: &[u8], password: &[u8]) -> bool {
        (user, password) == (b"u", b"pw")
    }

    fn refresh_certificates(&self) -> Result<(), String> {
        panic!("a stranger has refreshed the certificates");
    }
}

pub fn new_store() -> Store {
    let file = tempfile::tempfile().unwrap();
    file.set_len(HEAP_BYTES as u64).unwrap();
    Superblock { geometry: Geometry::new(HEAP_BYTES).unwrap(), seed: 1, id: 1 }
        .write(&file)
        .unwrap();
    let store = Store::map(&file, None, Access::ReadWrite, Arc::new(Alone)).unwrap();
    store.format(usize::MAX);
    store.configure(Settings { max_value_bytes: 1024, ..Settings::default() });
    store.with_manual_clock(Arc::new(1_800_000_000.into()))
}

fn new_heap() -> (Store, Recency) {
    (new_store(), Recency::default())
}

pub fn caller() -> Caller {
    let owner = Owner::from_bits(1).unwrap();
    Caller { owner, block: BlockId::SHARED, lock_timeout: Duration::ZERO }
}

pub fn check(protocol: Protocol, input: &[u8]) {
    compare(Some(protocol), None, input);
}

/// The first byte chooses the ways to log in.
pub fn check_login(input: &[u8]) {
    let Some((&ways, input)) = input.split_first() else { return };
    let login = Login { text: ways & 1 != 0, sasl: ways & 2 != 0, may_identify: ways & 4 != 0 };
    compare(None, Some(login), input);
}

fn compare(protocol: Option<Protocol>, login: Option<Login>, input: &[u8]) {
    static HEAPS: LazyLock<[(Store, Recency); 2]> = LazyLock::new(|| [new_heap(), new_heap()]);
    let Some((&piece, input)) = input.split_first() else { return };
    let whole = converse(&HEAPS[0], protocol, login, [input].into_iter());
    let cut = converse(&HEAPS[1], protocol, login, input.chunks(usize::from(piece % 32) + 1));
    assert_eq!(whole.escape_ascii().to_string(), cut.escape_ascii().to_string());
}

fn converse<'a>(
    (store, recency): &(Store, Recency),
    protocol: Option<Protocol>,
    login: Option<Login>,
    mut pieces: impl Iterator<Item = &'a [u8]>,
) -> Vec<u8> {
    let caller = caller();
    let (mut scratch, mut input, mut out) = (vec![0; SCRATCH_BYTES], Vec::new(), Vec::new());
    let writer = &store.writer(&caller, &mut scratch);
    writer.flush(Expiry::Never).unwrap();
    let rules = Rules { protocol, ..Rules::default() };
    let value = &mut Vec::new();
    let mut x = Exchange {
        store,
        writer,
        host: &Alone,
        rules,
        recency,
        aliases: &Aliases::default(),
        value,
        out: &mut out,
        overdue: true,
    };
    // So that any command can meet an item with a chosen token, or with one that is lost.
    let lost = writer.aliasing(|writer| writer.set(b"l", b"1", &Write::default()));
    lost.unwrap().unwrap().unwrap();
    x.rules.protocol = None;
    Session::default().step(b"ms e 1 E7 q\r\n1\r\n", &mut x).unwrap();
    x.rules = rules;
    let mut session = login.map_or_else(Session::default, Session::with_login);
    let counts = || store.stats().named().collect::<Vec<_>>();
    let counts_at_first = login.map(|_| counts());
    loop {
        let was_stranger = session.awaits_login();
        x.host = if was_stranger { &Wary } else { &Alone };
        let result = session.step(&input, &mut x);
        if was_stranger && result == Err(Pause::NeedsInput) {
            assert!(input.len().max(x.out.len()) < STRANGERS_BYTES);
        } else if was_stranger {
            assert_eq!(Some(counts()), counts_at_first);
            let has = |token: &[u8]| input.windows(token.len()).any(|part| part == token);
            let Login { text, sasl, may_identify } = login.unwrap();
            assert!(session.awaits_login() || text && has(b"u pw") || sasl && has(b"\0u\0pw"));
            assert!(may_identify || !session.has_identified());
        }
        match result {
            Ok(consumed) => drop(input.drain(..consumed)),
            Err(Pause::NeedsInput) => match pieces.next() {
                Some(piece) => input.extend(piece),
                None => return out,
            },
            Err(Pause::Close) => return out,
            Err(pause) => panic!("{pause:?}, though nobody else is there"),
        }
    }
}
