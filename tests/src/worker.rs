//! The test's end of `kv-worker`.

use std::io::{BufRead, BufReader, Write};
use std::os::fd::AsFd;
use std::process::{ChildStdout, Command, Stdio};

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use crate::{PATIENCE, Process};

pub struct Worker {
    pub process: Process,
    replies: BufReader<ChildStdout>,
}

impl Worker {
    pub fn spawn(mut command: Command) -> Self {
        let mut process = Process::spawn(command.stdin(Stdio::piped()).stdout(Stdio::piped()));
        Self { replies: BufReader::new(process.0.stdout.take().unwrap()), process }
    }

    pub fn tell(&mut self, command: &str) {
        let pipe = self.process.0.stdin.as_mut().unwrap();
        pipe.write_all(format!("{command}\n").as_bytes()).unwrap();
    }

    pub fn has_replied(&self) -> bool {
        let mut pipe = [PollFd::new(self.replies.get_ref().as_fd(), PollFlags::POLLIN)];
        !self.replies.buffer().is_empty() || poll(&mut pipe, PollTimeout::ZERO) == Ok(1)
    }

    /// Empty if the worker has ended.
    #[track_caller]
    pub fn hear(&mut self) -> String {
        if self.replies.buffer().is_empty() {
            let mut pipe = [PollFd::new(self.replies.get_ref().as_fd(), PollFlags::POLLIN)];
            let ready = poll(&mut pipe, PollTimeout::try_from(PATIENCE).unwrap());
            assert_eq!(ready, Ok(1), "the worker hangs");
        }
        let mut line = String::new();
        self.replies.read_line(&mut line).unwrap();
        line.trim_end().into()
    }

    #[track_caller]
    pub fn ask(&mut self, command: &str) -> String {
        self.tell(command);
        self.hear()
    }

    /// Each of these commands, separated by semicolons, must succeed.
    #[track_caller]
    pub fn order(&mut self, commands: &str) {
        for command in commands.split("; ") {
            assert_eq!(self.ask(command), "ok", "{command}");
        }
    }
}
