//! A file in the format of Debian's `/etc/memcached.conf`: flags as a shell reads them, and `logfile`.
//!
//! It means what it means to memcached when Debian's scripts start that, defaults included.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::error::ErrorKind;
use clap::{ArgAction, CommandFactory};
use tracing::warn;

use super::configuration::Configuration;
use super::setting::setting;
use super::values::{Values, explain};
use crate::options::Options;

const MEMCACHED_PORT: &str = "11211";

/// What such a file says beyond its settings.
#[derive(Clone, Default)]
pub struct MemcachedExtras {
    /// For the log, once the bookkeeper is in the background.
    pub log_file: Option<PathBuf>,
    /// Whether the pid file is the one that this file names.
    pub(super) has_pid_file: bool,
    /// Whether the addresses are memcached's default, which is not ours.
    pub(super) listens_everywhere: bool,
}

impl MemcachedExtras {
    /// memcached runs without its pid file if it has to, and the folder may have gone with its package.
    pub fn excuse_pid_file<T>(&self, written: Result<T>) -> Result<Option<T>> {
        match written {
            Err(error) if self.has_pid_file => {
                warn!("there will be no pid file: {error:#}");
                Ok(None)
            }
            written => written.map(Some),
        }
    }

    pub fn log_notices(&self) {
        if self.listens_everywhere {
            warn!(
                "the config file has no -l, so as in memcached the port is open on all addresses"
            );
        }
    }
}

/// For a text that is not TOML: whether most of its lines are flags.
pub(super) fn is_meant(text: &str) -> bool {
    let lines = text.lines().map(without_comment).filter(|line| !line.is_empty());
    let (flags, others): (Vec<_>, Vec<_>) = lines.partition(|line| {
        (line.starts_with('-') || line.starts_with("logfile")) && !line.contains(" = ")
    });
    flags.len() > others.len()
}

pub(super) fn parse(text: &str) -> Result<Configuration> {
    let mut configuration = Configuration::default();
    let Configuration { top: values, memcached: extras, .. } = &mut configuration;
    for (number, line) in (1..).zip(text.lines()) {
        take_line(without_comment(line), values, extras)
            .with_context(|| format!("line {number}"))?;
    }
    // Debian's scripts drop it, and whoever runs them decides on the background.
    values.0.remove("daemon");
    extras.has_pid_file = values.0.contains_key("pidfile");
    if values.0.contains_key("unix-socket") {
        values.0.retain(|name, _| name != "port" && name != "listen");
    } else if values.options()?.server.port == Some(0) {
        // memcached then opens no address, not even one that has a port of its own.
        values.0.remove("listen");
    } else {
        values.0.entry("port".into()).or_insert_with(|| vec![MEMCACHED_PORT.into()]);
        if !values.0.contains_key("listen") {
            extras.listens_everywhere = true;
            values.0.insert("listen".into(), all_addresses());
        }
    }
    Ok(configuration)
}

fn all_addresses() -> Vec<OsString> {
    let has_ipv6 = Path::new("/proc/net/if_inet6").exists();
    ["0.0.0.0"].into_iter().chain(has_ipv6.then_some("::")).map(Into::into).collect()
}

/// A comment may begin anywhere, even inside quotes, unless a backslash comes before it.
fn without_comment(line: &str) -> &str {
    let start = line.match_indices('#').map(|(at, _)| at).find(|&at| !line[..at].ends_with('\\'));
    line[..start.unwrap_or(line.len())].trim()
}

fn take_line(line: &str, values: &mut Values, extras: &mut MemcachedExtras) -> Result<()> {
    match line.split_once(char::is_whitespace).unwrap_or((line, "")) {
        ("" | "-h", _) => {}
        ("logfile", "") => bail!("logfile needs a path"),
        ("logfile", path) => {
            crate::paths::ensure_no_tilde(path.trim().as_ref())?;
            extras.log_file = Some(path.trim().into());
        }
        _ if line.starts_with('-') => {
            for (name, words) in flags_in(line)?.0 {
                add(values, &name, words)?;
            }
        }
        _ => bail!(
            "this is neither a flag nor logfile; in a file of memcached's flags, \
             write a setting as -m 64 or --memory-limit 64, and # before comments"
        ),
    }
    Ok(())
}

fn flags_in(line: &str) -> Result<Values> {
    ensure!(
        !line.contains(['$', '`']),
        "no shell reads this file, so write out what $ or ` stands for"
    );
    let words = shlex::split(line).context("a quote is not closed, or it ends with a backslash")?;
    let parser = Options::command().no_binary_name(true).disable_help_flag(true);
    let matches = parser.disable_version_flag(true).try_get_matches_from(words).map_err(
        |error| match error.kind() {
            ErrorKind::InvalidValue | ErrorKind::ValueValidation => explain(error),
            _ => {
                let text = error.to_string();
                let cause = text.lines().next().unwrap_or_default().trim_start_matches("error: ");
                anyhow!("{cause}; kv-bookkeeper --help lists the flags")
            }
        },
    )?;
    ensure!(
        !matches.contains_id("config") && !matches.get_flag("check"),
        "--config and --check belong on the command line"
    );
    Ok(Values::given_in(&matches))
}

/// As on a command line, lists grow, `-v` adds up, and otherwise the last value counts.
fn add(values: &mut Values, name: &str, mut words: Vec<OsString>) -> Result<()> {
    let setting = setting(name)?;
    let earlier = values.0.get(name).cloned().unwrap_or_default();
    match setting.get_action() {
        ArgAction::Append => words = [earlier, words].concat(),
        ArgAction::Count => {
            let counts = earlier.iter().chain(&words).filter_map(|it| it.to_str()?.parse().ok());
            words = vec![counts.fold(0, u8::saturating_add).to_string().into()];
        }
        _ => {}
    }
    values.set(&setting, words)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn options(text: &str) -> Options {
        assert!(is_meant(text), "{text}");
        parse(text).unwrap().top.options().unwrap()
    }

    #[test]
    fn lines_add_up_as_one_command_line() {
        let options = options(
            "-d\n-m 64\n -m128 -M # more\n-v\n-vv\n-l 127.0.0.1\n-l\t::1,127.0.0.2\r\n\
             -o idle_timeout=9,modern\n-o hashpower=20\n--conn-limit=7\n-P '/a b/c'\\#1\n-h\n",
        );
        assert_eq!((options.memory_limit, options.verbose), (Some(128 << 20), 3));
        assert!(options.disable_evictions && !options.process.daemon);
        assert_eq!(options.server.listen, ["127.0.0.1", "::1", "127.0.0.2"]);
        assert_eq!((options.server.idle_timeout, options.server.conn_limit), (9, 7));
        assert_eq!(options.notices.len(), 2);
        assert_eq!(options.process.pidfile.unwrap(), Path::new("/a b/c#1"));
    }

    #[test]
    fn it_listens_where_memcached_would() {
        let first = |text| {
            let addresses = options(text).server.addresses().unwrap();
            addresses.first().map_or("none".into(), |first| first.address.to_string())
        };
        assert_eq!(first("-m 64"), "0.0.0.0:11211");
        assert_eq!(first("-p 5000\n# -l 127.0.0.1"), "0.0.0.0:5000");
        assert_eq!(first("-l 127.0.0.1"), "127.0.0.1:11211");
        assert_eq!(first("-p 0"), "none");
        assert_eq!(first("-p 0\n-l 127.0.0.1:5000"), "none");
        assert_eq!(first("-p 11211\n-l 127.0.0.1\n-s /run/socket"), "none");
    }

    #[test]
    fn a_mistake_comes_with_its_line_and_its_cause() {
        for (line, cause) in [
            ("-m lots", "memory-limit cannot be \"lots\""),
            ("-m", "memory-limit needs a value"),
            ("-m 64 128", "'128'"),
            ("-p 99999", "65535"),
            ("-Q", "'-Q'"),
            ("--help", "'--help'"),
            ("-U 11211", "UDP"),
            ("-o nonsense", "no such option"),
            ("-u no-such-user", "no such user"),
            ("-l $(hostname)", "no shell"),
            ("-P '/run/pid", "quote"),
            ("--config other", "command line"),
            ("logfile", "needs a path"),
            ("\u{2013}m 64", "neither a flag"),
            ("memory-limit = 64", "--memory-limit 64"),
        ] {
            let error = format!("{:#}", parse(&format!("-v\n\n{line}\n")).err().unwrap());
            assert!(error.starts_with("line 3: ") && error.contains(cause), "{line}: {error}");
        }
    }

    #[test]
    fn toml_with_a_stray_flag_is_not_taken_for_it() {
        assert!(!is_meant("port = 1\n-m 64\n"));
        assert!(!is_meant("--memory-limit = 64m\n"));
    }
}
