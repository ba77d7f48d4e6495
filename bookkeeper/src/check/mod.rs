//! Finding out whether settings can work, before they are acted on.

mod clashes;
mod process;
mod settings;

pub use process::ensure_boot_id;
pub use settings::settings;
