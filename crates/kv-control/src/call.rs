//! A write as data, so that a client can carry it out itself or send it to the bookkeeper.

use std::time::Duration;

use kv_store::{
    Arithmetic, Declined, Error, Expiry, Item, Lease, Mode, Outcome, PlaceholderId, Retries, Write,
    Writer,
};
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
    /// The answer's number is that of a [`Lease`]. Its item's token tells one holder from the next,
    /// and is zero only from a 0.1 bookkeeper, which lacks the calls for computations.
    TakeLease {
        millis: u64,
    },
    EndLease,
    ReportCost {
        nanos: u64,
    },
    /// The answer's number is a [`PlaceholderId`].
    BeginComputation,
    FinishComputation {
        id: PlaceholderId,
        flags: u32,
        expiry: Expiry,
    },
    AbandonComputation(PlaceholderId),
    /// The value is a [`KeyBatch`](kv_store::KeyBatch). The answer's number is how many items went,
    /// and its item's length is how many bytes of the batch were dealt with. It never waits for a
    /// sync, so with `--sync always` a `Sync` must follow the last batch.
    DeleteBatch,
}

/// Fields that mean nothing for a call are zero. The item's expiry is by the wall clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Done {
    pub item: Item,
    pub number: u64,
}

pub type Answer = Outcome<Done>;

impl Call {
    /// For a call that stores a value: what `Oversized` is to refuse in its place.
    pub fn as_write(&self) -> Option<Write> {
        match *self {
            Self::Set(write) => Some(write),
            Self::FinishComputation { .. } => Some(Write { mode: Mode::Add, ..Write::default() }),
            _ => None,
        }
    }

    pub fn apply(&self, writer: &Writer<'_>, key: &[u8], value: &[u8], out: &mut [u8]) -> Answer {
        let answer = self.apply_in_memory(writer, key, value, out);
        if writer.owes_sync()
            && *self != Self::DeleteBatch
            && matches!(answer, Ok(_) | Err(Error::ValueTooLarge { .. }))
        {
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
                let (number, cas) = match lease {
                    Lease::Compute => (Lease::COMPUTE, 1),
                    Lease::Wait { holder } => (Lease::WAIT, holder | 1),
                    Lease::ReadAgain => (Lease::READ_AGAIN, 1),
                };
                Ok(Done { number, item: Item { cas, ..Item::default() } })
            }
            Self::BeginComputation => {
                let begun = writer.retrying()?.begin_computation(key)?;
                begun.map(|id| Done { number: id.0, ..Done::default() })
            }
            Self::FinishComputation { id, flags, expiry } => {
                writer.retrying()?.finish_computation(key, id, value, flags, expiry)?.map(with_item)
            }
            Self::AbandonComputation(id) => {
                writer.retrying()?.abandon_computation(key, id)?.and_then(nothing)
            }
            Self::EndLease => writer.retrying()?.end_lease(key).map(nothing)?,
            Self::ReportCost { nanos } => {
                writer.retrying()?.report_cost(nanos);
                Ok(Done::default())
            }
            Self::DeleteBatch => {
                let progress = writer.retrying()?.delete_batch(value)?;
                let item = Item { len: progress.bytes, ..Item::default() };
                Ok(Done { item, number: progress.deleted })
            }
            Self::Sync => writer.retrying()?.sync().map(nothing)?,
        })
    }
}
