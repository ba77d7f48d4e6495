//! A write as data, so that a client can carry it out itself or send it to the bookkeeper.

use std::time::Duration;

use kv_store::{Arithmetic, Declined, Error, Expiry, Item, Outcome, Retries, Write, Writer};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Call {
    Set(Write),
    /// A `Set` whose value has this many bytes, too many to be worth copying.
    Oversized(Write, usize),
    Count(Arithmetic),
    Delete {
        cas: Option<u64>,
    },
    Touch(Expiry),
    GetAndTouch(Expiry),
    Flush(Expiry),
    Sync,
    /// The answer's number is a [`Lease`](kv_store::Lease).
    TakeLease {
        millis: u64,
    },
    EndLease,
    ReportCost {
        nanos: u64,
    },
}

/// Fields that mean nothing for a call are zero. The item's expiry is by the wall clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Done {
    pub item: Item,
    pub number: u64,
}

pub type Answer = Outcome<Done>;

impl Call {
    pub fn apply(&self, writer: &Writer<'_>, key: &[u8], value: &[u8], out: &mut [u8]) -> Answer {
        let answer = self.apply_in_memory(writer, key, value, out);
        if writer.owes_sync() && matches!(answer, Ok(_) | Err(Error::ValueTooLarge { .. })) {
            writer.sync()?;
        }
        answer
    }

    /// It does not wait for the backup, which a writer that makes one attempt never has to.
    #[inline(always)]
    pub fn apply_in_memory<'a>(
        &self,
        writer: &Writer<'a, impl Retries<'a>>,
        key: &[u8],
        value: &[u8],
        out: &mut [u8],
    ) -> Answer {
        let with_item = |item| Done { item: writer.store().dated(item), number: 0 };
        let if_found = |item: Option<Item>| item.map(with_item).ok_or(Declined::NotFound);
        let nothing = |()| Ok(Done::default());
        Ok(match *self {
            Self::Set(ref write) => writer.set(key, value, write)?.map(with_item),
            Self::Count(ref arithmetic) => writer
                .count(key, arithmetic)?
                .map(|counted| Done { number: counted.value, ..with_item(counted.item) }),
            Self::Delete { cas } => writer.delete(key, cas)?.and_then(nothing),
            Self::Oversized(ref write, len) => {
                return Err(writer.retrying()?.refuse_oversized(key, len, write));
            }
            Self::Touch(expiry) => if_found(writer.retrying()?.touch(key, expiry)?),
            Self::GetAndTouch(expiry) => {
                if_found(writer.retrying()?.get_and_touch(key, expiry, out)?)
            }
            Self::Flush(when) => writer.retrying()?.flush(when).map(nothing)?,
            Self::TakeLease { millis } => {
                let lease = writer.retrying()?.take_lease(key, Duration::from_millis(millis))?;
                Ok(Done { number: lease as u64, ..Done::default() })
            }
            Self::EndLease => writer.retrying()?.end_lease(key).map(nothing)?,
            Self::ReportCost { nanos } => {
                writer.retrying()?.report_cost(nanos);
                Ok(Done::default())
            }
            Self::Sync => writer.retrying()?.sync().map(nothing)?,
        })
    }
}
