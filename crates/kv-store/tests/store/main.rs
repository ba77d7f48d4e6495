//! The store in one process, with a clock that the tests turn.

mod cleaning;
mod damage;
mod eviction;
mod format;
mod meaning;
mod model;
mod outages;
mod overtaken_computations;
mod overtaking;
mod placeholders;
mod races;
mod room;
mod steps;
mod threads;
