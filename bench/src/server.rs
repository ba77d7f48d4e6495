//! Child processes that end with the benchmark.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use clap::builder::RangedU64ValueParser;
use libkv_client::{Client, Options};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;
use nix::unistd::Pid;
use tempfile::TempDir;

const START_TIMEOUT: Duration = Duration::from_secs(120);

/// Killed when dropped.
pub struct Process(pub Child);

impl Process {
    pub fn spawn(command: &mut Command) -> Result<Self> {
        // SAFETY: the closure makes one system call, which is allowed between fork and exec.
        unsafe { command.pre_exec(|| Ok(set_pdeathsig(Signal::SIGTERM)?)) };
        command.spawn().map(Self).with_context(|| format!("cannot run {:?}", command.get_program()))
    }

    pub fn memcached(memory_mib: usize, flags: &[String], log: &Path) -> Result<Self> {
        let mut command = Command::new("memcached");
        command.args(["-uroot", &format!("-m{memory_mib}")]).args(flags).stderr(File::create(log)?);
        Self::spawn(&mut command).context("install Debian's memcached")
    }

    /// This program again, as a client of the given bookkeeper.
    pub fn command_for(role: &str, bookkeeper: &Bookkeeper) -> Result<Command> {
        let mut command = Command::new(std::env::current_exe()?);
        command.arg(role).env("KV_DIR", bookkeeper.dir.path());
        Ok(command)
    }

    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.0.id() as i32)
    }

    /// All that is resident, but for shared heaps.
    pub fn held_mib(&self) -> Result<f64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.pid()))?;
        let kib = |name| {
            let line = status.lines().find_map(|line| line.strip_prefix(name)?.strip_suffix("kB"));
            anyhow::Ok(line.context("the kernel does not tell")?.trim().parse::<f64>()?)
        };
        Ok((kib("RssAnon:")? + kib("RssFile:")?) / 1024.0)
    }

    /// Tries `connect` until it works. If the process ends first, its log is the error.
    pub fn await_service<T>(
        &mut self,
        log: &Path,
        mut connect: impl FnMut() -> Result<T>,
    ) -> Result<T> {
        let began = Instant::now();
        loop {
            match connect() {
                Err(_) if self.0.try_wait()?.is_some() => {
                    bail!("{}", std::fs::read_to_string(log)?.trim_end())
                }
                Err(_) if began.elapsed() < START_TIMEOUT => {
                    std::thread::sleep(Duration::from_micros(200))
                }
                result => return result,
            }
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub fn heap_size() -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(8..=1 << 20)
}

pub fn scratch_dir() -> Result<TempDir> {
    tempfile::Builder::new()
        .prefix("kv-bench-")
        .tempdir_in("/dev/shm")
        .context("cannot make a folder in /dev/shm")
}

/// For what must be on a real disk.
#[derive(Debug, clap::Args)]
pub struct Disk {
    /// A folder on the disk to measure
    #[arg(long, value_name = "FOLDER", default_value = "/var/tmp")]
    disk: std::path::PathBuf,
}

impl Disk {
    pub fn scratch_dir(&self) -> Result<TempDir> {
        let made = tempfile::Builder::new().prefix("kv-bench-").tempdir_in(&self.disk);
        made.with_context(|| format!("cannot make a folder in {:?}; change --disk", self.disk))
    }
}

pub fn stat(client: &Client, name: &str) -> Result<f64> {
    Ok(client.stats()?.get(name).context("no such statistic")? as f64)
}

pub struct Bookkeeper {
    process: Option<Process>,
    flags: Vec<String>,
    dir: TempDir,
}

impl Bookkeeper {
    pub fn start(heap_mib: usize, flags: &[&str]) -> Result<Self> {
        let flags =
            flags.iter().map(ToString::to_string).chain([format!("-m{heap_mib}")]).collect();
        let mut bookkeeper = Self { process: None, flags, dir: scratch_dir()? };
        bookkeeper.revive()?;
        Ok(bookkeeper)
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    pub fn options(&self) -> Options {
        Options::new().dir(self.dir.path()).pool("default")
    }

    pub fn attach(&self) -> Result<Client> {
        Ok(self.options().attach()?)
    }

    pub fn pid(&self) -> Result<Pid> {
        Ok(self.process.as_ref().context("it is not running")?.pid())
    }

    /// The heap's blocks, and the daemon's own memory.
    pub fn held_mib(&self) -> Result<f64> {
        let blocks = self.dir.path().join("default.heap").metadata()?.blocks();
        Ok(blocks as f64 / 2048.0
            + self.process.as_ref().context("it is not running")?.held_mib()?)
    }

    /// Waits until it has stopped using the CPU, as it does while it asks for huge pages.
    pub fn await_rest(&self) -> Result<()> {
        let path = format!("/proc/{}/stat", self.pid()?);
        let ticks = || {
            anyhow::Ok(
                std::fs::read_to_string(&path)?
                    .split(' ')
                    .skip(13)
                    .take(2)
                    .collect::<Vec<_>>()
                    .join(" "),
            )
        };
        loop {
            let before = ticks()?;
            std::thread::sleep(Duration::from_millis(200));
            if ticks()? == before {
                return Ok(());
            }
        }
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    /// Returns when the new bookkeeper has admitted a client.
    pub fn revive(&mut self) -> Result<Client> {
        let beside_us = std::env::current_exe()?.with_file_name("kv-bookkeeper");
        let mut command =
            Command::new(if beside_us.exists() { beside_us } else { "kv-bookkeeper".into() });
        let (log, options) = (self.dir.path().join("log"), self.options());
        command.arg("--dir").arg(self.dir.path()).args(&self.flags).stderr(File::create(&log)?);
        self.process
            .insert(Process::spawn(&mut command)?)
            .await_service(&log, || Ok(options.clone().attach()?))
    }
}
