use serde::{Deserialize, Serialize};

use crate::down::printable;
use crate::{Answer, Call};

pub const PROTOCOL_VERSION: u32 = 1;

/// What a client may do, from the least to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Role {
    ReadOnly,
    /// Reads directly, and writes through the bookkeeper.
    Guarded,
    Direct,
}

/// The identity under which a client was admitted, signed by the bookkeeper. With it, the client's
/// children are admitted after they have dropped their privileges.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ticket {
    pub uid: u32,
    pub gid: u32,
    pub signature: [u8; 16],
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Greeting {
    pub version: u32,
    pub pool: String,
    /// The most that the client wants.
    pub role: Role,
    pub has_keys: bool,
    pub ticket: Option<Ticket>,
    /// The program's name, for people to read.
    pub name: [u8; 16],
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Request {
    /// Answered by `Attached` or `Refused`, and then the connection is closed.
    Attach(Greeting),
    /// Opens one thread's connection for guarded calls. It carries a
    /// [`LinkFile`](crate::LinkFile), and is answered only if it is refused. A client that asks for
    /// [`Role::ReadOnly`] here only reports its reads.
    Link { greeting: Greeting, heap_id: u64, lock_timeout_micros: u64 },
    /// The payload is the key and then the value. `room` bounds the value in the reply.
    Call { call: Call, key_bytes: usize, room: usize },
    /// There is news in the report.
    Wake,
    /// Answered by `Config` or `Refused`, and then the connection is closed.
    Config { pool: String, request: ConfigRequest },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ConfigRequest {
    Get(Option<String>),
    Set {
        name: String,
        words: Vec<String>,
    },
    Reload,
    /// With the pool's settings, by name.
    CreatePool(Vec<(String, Vec<String>)>),
    RemovePool,
    /// The state of each replica of the pool's backup, as JSON.
    Replicas,
    /// See [`down_pools`](crate::down_pools).
    DownPools,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Reply {
    Refused(Refusal),
    /// Carries the heap file, opened afresh for each use: to map, to probe, and for `Direct`
    /// clients to announce their presence. Last comes the slow tier, if any.
    /// `pid` is the client's, as the bookkeeper sees it.
    Attached {
        role: Role,
        pid: u32,
        ticket: Ticket,
    },
    Answer(Answer),
    /// The payload is text for the user.
    Config {
        accepted: bool,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    #[error("it is older than this client and speaks protocol {0} at most; upgrade it")]
    Version(u32),
    #[error("it does not admit user {0}; start it with --allow-user or --allow-group")]
    Stranger(u32),
    #[error("it admits this user for reading only")]
    ReadOnly,
    #[error("it has no such pool as {0:?}; kvctl pool list shows those that it has")]
    NoPool(String),
    #[error("{}", .0.escape_debug())]
    Failed(String),
    /// The cause may have several lines. In answer to `Attach`, it goes on in the payload.
    #[error("{}", printable(.0))]
    Down(String),
}

#[cfg(test)]
mod tests {
    use kv_store::{Arithmetic, Declined, Direction, Error, Expiry, Item, Mode, Write};

    use super::*;
    use crate::Done;

    fn encoded(message: &impl Serialize) -> String {
        postcard::to_slice(message, &mut [0; 200])
            .unwrap()
            .iter()
            .map(|byte| format!("{byte:02x}"))
            .collect()
    }

    /// These types belong to other crates, where a change would go unnoticed.
    #[test]
    fn the_encoding_of_released_messages_stays() {
        let write = Write {
            mode: Mode::Prepend,
            flags: 1,
            expiry: Expiry::At(2),
            cas: Some(3),
            ..Write::default()
        };
        let arithmetic = Arithmetic {
            direction: Direction::Down,
            delta: 4,
            initial: Some((5, Expiry::In(6))),
            ..Arithmetic::default()
        };
        let request = |call| encoded(&Request::Call { call, key_bytes: 7, room: 8 });
        assert_eq!(request(Call::Set(write)), "02000401020201030000000708");
        assert_eq!(request(Call::Count(arithmetic)), "020201040105010600000708");
        assert_eq!(request(Call::Flush(Expiry::Never)), "0206000708");
        let later = [
            Call::Sync,
            Call::TakeLease { millis: 1 },
            Call::EndLease,
            Call::ReportCost { nanos: 2 },
        ];
        assert_eq!(later.map(request), ["02070708", "0208010708", "02090708", "020a020708"]);
        let item = Item { len: 1, cas: 2, flags: 3, expires: 4, ..Item::default() };
        let reply = |answer| encoded(&Reply::Answer(answer));
        assert_eq!(reply(Ok(Ok(Done { item, number: 5 }))), "0200000102030400000005");
        assert_eq!(reply(Ok(Err(Declined::NotNumeric))), "02000103");
        assert_eq!(reply(Err(Error::Unsynced)), "020108");
        let greeting = Greeting {
            version: 1,
            pool: "p".into(),
            role: Role::Direct,
            has_keys: true,
            ticket: None,
            name: [9; 16],
        };
        assert_eq!(
            encoded(&Request::Attach(greeting)),
            format!("00010170020100{}", "09".repeat(16))
        );
    }
}
