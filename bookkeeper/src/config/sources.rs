//! Putting the command line and the config file together.

use std::path::PathBuf;

use anyhow::Result;
use clap::ArgMatches;
use clap::parser::ValueSource;

use super::configuration::Configuration;
use super::file;
use super::setting::{name_of, settings};
use super::values::Values;

/// Where the settings come from. The command line wins.
pub struct Sources {
    file: Option<PathBuf>,
    command_line: Values,
}

impl Sources {
    pub fn new(matches: &ArgMatches) -> Result<Self> {
        let mut given = Values::default();
        for setting in settings() {
            let id = setting.get_id().as_str();
            if matches.value_source(id) == Some(ValueSource::CommandLine)
                && let Some(words) = matches.get_raw(id)
            {
                given.0.insert(name_of(&setting).into(), words.map(Into::into).collect());
            }
        }
        let file = matches.get_one::<PathBuf>("config").map(std::path::absolute).transpose()?;
        Ok(Self { file, command_line: given.normalised() })
    }

    pub fn has_file(&self) -> bool {
        self.file.is_some()
    }

    pub fn read(&self) -> Result<Configuration> {
        let mut configuration = match &self.file {
            Some(path) => file::read(path)?,
            None => Configuration::default(),
        };
        configuration.top.0.extend(self.command_line.0.clone());
        Ok(configuration)
    }
}
