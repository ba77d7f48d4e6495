//! Cleaning: expiring, compacting and evicting, one segment at a time.
//!
//! The bookkeeper does it in the background, and a writer that finds no free segment does the
//! same work itself. With no bookkeeper, writers do it ahead of need (`steps`).
//!
//! A cleaner chooses a victim (`policy`), claims it (`pass`), moves what survives
//! (`evacuate`, `tables`), and frees it.

mod balance;
mod calendar;
mod evacuate;
mod events;
mod gather;
mod pass;
mod policy;
mod recover;
mod room;
mod round;
mod salvage;
mod scrape;
mod steps;
mod tables;

pub(crate) use events::CleaningTotals;
pub(crate) use room::Effort;
pub use round::CleanOutcome;
pub use steps::Backlog;
