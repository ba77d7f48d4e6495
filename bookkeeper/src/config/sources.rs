//! Putting the command line and the config file together.

use std::path::PathBuf;

use anyhow::Result;
use clap::ArgMatches;

use super::configuration::Configuration;
use super::file;
use super::values::Values;

/// Where the settings come from. The command line wins.
pub struct Sources {
    file: Option<PathBuf>,
    command_line: Values,
}

impl Sources {
    pub fn new(matches: &ArgMatches) -> Result<Self> {
        let file = matches.get_one::<PathBuf>("config").map(std::path::absolute).transpose()?;
        Ok(Self { file, command_line: Values::given_in(matches).normalised() })
    }

    pub fn has_file(&self) -> bool {
        self.file.is_some()
    }

    pub fn read(&self) -> Result<Configuration> {
        let mut configuration = match &self.file {
            Some(path) => file::read_either_format(path)?,
            None => Configuration::default(),
        };
        let is_kept = |name| !self.command_line.0.contains_key(name);
        configuration.memcached.has_pid_file &= is_kept("pidfile");
        configuration.memcached.listens_everywhere &= is_kept("listen");
        configuration.top.0.extend(self.command_line.0.clone());
        Ok(configuration)
    }
}
