//! The log against a model, on a simulated disk, and against damage on a real one.

mod damage;
mod disk;
mod memory;
mod model;
mod power_cuts;
