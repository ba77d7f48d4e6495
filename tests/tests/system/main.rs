//! The programs and the library together: real processes, real signals, real users.

mod api;
mod bad_input;
mod cgroup;
mod crash_points;
mod daemon;
mod damage;
mod death;
mod durable;
mod elastic;
mod guarded;
mod kvctl;
mod linearizable;
mod listing;
mod overcommit;
mod overlay;
mod pools;
mod prefork;
mod rebuild;
mod released;
mod restart;
mod sharing;
mod soft;
mod stopped;
mod storm;
mod tiers;
