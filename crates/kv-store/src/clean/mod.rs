//! Cleaning: expiring, compacting and evicting, one segment at a time.
//!
//! The bookkeeper does it in the background, and a writer that finds no free segment does the
//! same work itself. A cleaner holds a seat, claims its victim, moves what survives, and frees it.

mod calendar;
mod evacuate;
mod pass;
mod policy;
mod recover;
mod room;
mod round;
mod salvage;
mod tables;
mod walk;

pub(crate) use room::Effort;
pub use round::CleanOutcome;
pub(crate) use walk::Parsed;
