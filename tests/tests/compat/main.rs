//! Today's libkv against the released commit, which is built from git.

mod backup;
mod chosen_tokens;
mod files;
mod guarded;
mod programs;
mod rebuild;
mod soft;
mod standalone;
mod storm;
