//! Finding and running programs.

use std::fs::File;
use std::io::{Read, Seek};
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::LazyLock;

use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::wait_until;

/// `KV_TEST_PROGRAMS` names a folder of programs that are built already.
static PROGRAMS: LazyLock<PathBuf> =
    LazyLock::new(|| std::env::var_os("KV_TEST_PROGRAMS").map_or_else(build, PathBuf::from));

/// Cargo builds only the programs of the package under test, so we ask it for the others.
fn build() -> PathBuf {
    let mut cargo = Command::new(env!("CARGO"));
    // These describe the package under test. ring's build script watches them, so with each change
    // everything that uses it would be built again.
    for (name, _) in std::env::vars_os() {
        if ["CARGO_PKG_", "CARGO_MANIFEST_", "OUT_DIR"]
            .iter()
            .any(|it| name.to_string_lossy().starts_with(it))
        {
            cargo.env_remove(name);
        }
    }
    let output = cargo
        .args(["build", "--workspace", "--all-targets", "--message-format=json"])
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .output()
        .expect("cargo runs");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let messages = serde_json::Deserializer::from_slice(&output.stdout).into_iter();
    let mut paths = messages.filter_map(|message: Result<serde_json::Value, _>| {
        message.ok()?["executable"].as_str().map(PathBuf::from)
    });
    let bookkeeper = paths.find(|path| path.ends_with("kv-bookkeeper")).expect("it was built");
    bookkeeper.parent().expect("it is in a folder").into()
}

/// Something that the workspace builds.
pub fn program(name: &str) -> PathBuf {
    PROGRAMS.join(name)
}

/// The unpacked source of a Python package, which is fetched once.
pub fn python_source(name: &str, version: &str) -> PathBuf {
    let mut fetch = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/fetch-source"));
    Process::run(fetch.args([name, version])).success().trim().into()
}

/// A child that is killed when this is dropped, or the thread that started it ends.
pub struct Process(pub Child);

#[derive(Debug)]
pub struct Output {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Process {
    #[track_caller]
    pub fn spawn(command: &mut Command) -> Self {
        // SAFETY: the closure makes one system call, which is allowed between fork and exec.
        unsafe { command.pre_exec(|| Ok(set_pdeathsig(Signal::SIGKILL)?)) };
        Self(command.spawn().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}")))
    }

    /// One of our programs as another user, who need not be able to reach the build folder.
    pub fn command_as(name: &str, uid: u32) -> Command {
        let file = File::open(program(name)).unwrap();
        let mut command = Command::new(format!("/proc/self/fd/{}", file.as_raw_fd()));
        // SAFETY: the closure does nothing but keep the file open.
        unsafe { command.pre_exec(move || Ok(_ = &file)) };
        command.arg0(name).uid(uid).gid(uid).current_dir("/");
        command
    }

    /// Runs the command to its end, and fails if it hangs.
    #[track_caller]
    pub fn run(command: &mut Command) -> Output {
        Self::run_with(command, b"")
    }

    #[track_caller]
    pub fn run_with(command: &mut Command, input: &[u8]) -> Output {
        let [mut stdin, stdout, stderr] = [(); 3].map(|()| tempfile::tempfile().unwrap());
        std::io::Write::write_all(&mut stdin, input).and_then(|()| stdin.rewind()).unwrap();
        let copy = |file: &File| Stdio::from(file.try_clone().unwrap());
        let code = Self::spawn(command.stdin(stdin).stdout(copy(&stdout)).stderr(copy(&stderr)))
            .wait()
            .code();
        let [stdout, stderr] = [stdout, stderr].map(|mut file| {
            let mut bytes = Vec::new();
            file.rewind().and_then(|()| file.read_to_end(&mut bytes)).unwrap();
            String::from_utf8_lossy(&bytes).into()
        });
        Output { code, stdout, stderr }
    }

    pub fn pid(&self) -> u32 {
        self.0.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.pid() as i32), signal).unwrap();
    }

    pub fn stop(&self) {
        self.signal(Signal::SIGSTOP);
        self.await_stop();
    }

    pub fn await_stop(&self) {
        wait_until("all its threads are stopped", || self.is_stopped());
    }

    pub fn is_stopped(&self) -> bool {
        self.of_each_thread("State").all(|state| state.starts_with('T'))
    }

    /// A field of `/proc/PID/status`.
    pub fn of_each_thread(&self, field: &str) -> impl Iterator<Item = String> {
        std::fs::read_dir(format!("/proc/{}/task", self.pid())).unwrap().filter_map(move |task| {
            let status = std::fs::read_to_string(task.ok()?.path().join("status")).ok()?;
            let value = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
            value.map(|value| value.trim().into())
        })
    }

    pub fn has_ended(&mut self) -> bool {
        self.0.try_wait().unwrap().is_some()
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_until("the process has ended", || self.has_ended());
        self.0.wait().unwrap()
    }

    pub fn kill(&mut self) -> ExitStatus {
        self.0.kill().and_then(|()| self.0.wait()).unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

impl Output {
    /// What it printed, provided that it succeeded.
    #[track_caller]
    pub fn success(self) -> String {
        assert_eq!(self.code, Some(0), "{}{}", self.last_lines(), self.stderr);
        self.stdout
    }

    /// Its complaint, provided that it ended with this code.
    #[track_caller]
    pub fn failure(self, code: i32) -> String {
        assert_eq!(self.code, Some(code), "{}{}", self.last_lines(), self.stderr);
        self.stderr
    }

    fn last_lines(&self) -> &str {
        &self.stdout[self.stdout.rmatch_indices('\n').nth(60).map_or(0, |(at, _)| at)..]
    }
}
