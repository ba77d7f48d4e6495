//! The programs and the library together: real processes, real signals, real users.

mod api;
mod bad_input;
mod crash_points;
mod daemon;
mod damage;
mod death;
mod durable;
mod guarded;
mod kvctl;
mod linearizable;
mod prefork;
mod restart;
mod sharing;
mod stopped;
mod storm;
