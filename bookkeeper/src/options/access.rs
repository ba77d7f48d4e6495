//! The flags that say who may attach, and how.

use clap::{Args, ValueEnum};

use super::parse::{group_id, user_id};

#[derive(Clone, Debug, Args)]
pub struct AccessOptions {
    /// Admit this user
    #[arg(long, value_name = "USER", value_parser = user_id, value_delimiter = ',')]
    pub allow_user: Vec<u32>,

    /// Admit this group's members
    #[arg(long, alias = "group", value_name = "GROUP", value_parser = group_id, value_delimiter = ',')]
    pub allow_group: Vec<u32>,

    /// Let this user read directly, and write only through the bookkeeper
    #[arg(long, value_name = "USER", value_parser = user_id, value_delimiter = ',')]
    pub guarded_user: Vec<u32>,

    /// The same for a group
    #[arg(long, value_name = "GROUP", value_parser = group_id, value_delimiter = ',')]
    pub guarded_group: Vec<u32>,

    /// Let this user only read
    #[arg(long, value_name = "USER", value_parser = user_id, value_delimiter = ',')]
    pub read_only_user: Vec<u32>,

    /// The same for a group
    #[arg(long, value_name = "GROUP", value_parser = group_id, value_delimiter = ',')]
    pub read_only_group: Vec<u32>,

    /// What happens to a client without protection keys
    #[arg(long, value_name = "MODE", default_value = "prefer")]
    pub protection: ProtectionPolicy,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum ProtectionPolicy {
    /// It writes directly, ungated
    Prefer,
    /// It is put into guarded mode
    Require,
}
