//! Finding out whether settings can work, before they are acted on.

mod clashes;
mod process;
mod running;
mod settings;
mod trial;

pub use process::ensure_boot_id;
pub use settings::settings;
pub use trial::{change, start};
