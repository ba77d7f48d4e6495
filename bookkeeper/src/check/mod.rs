//! Finding out whether settings can work, before they are acted on.

mod process;

pub use process::{ensure_boot_id, ensure_limits_allow};
