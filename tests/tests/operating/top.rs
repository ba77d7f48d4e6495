//! `kvctl top`, in a real terminal.

use std::process::Command;

use kv_tests::{Daemon, Process, assert_mentions, program, wait_until};

struct Terminal<'a>(&'a Daemon);

impl Terminal<'_> {
    fn tmux(&self, arguments: &[&str]) -> String {
        let mut command: Command = self.0.command_for("tmux");
        Process::run(
            command.args(["-u", "-f", "/dev/null", "-S"]).arg(self.0.path("tmux")).args(arguments),
        )
        .stdout
    }

    fn await_text(&self, parts: &[&str]) -> String {
        let mut screen = String::new();
        wait_until(&format!("it shows {parts:?}"), || {
            screen = self.tmux(&["capture-pane", "-p"]);
            parts.iter().all(|part| screen.contains(part))
        });
        screen
    }
}

impl Drop for Terminal<'_> {
    fn drop(&mut self) {
        self.tmux(&["kill-server"]);
    }
}

#[test]
fn it_fits_80_by_24_survives_any_size_and_quits() {
    let daemon = Daemon::start("-m16");
    let (terminal, _idle, mut busy) = (Terminal(&daemon), daemon.worker(), daemon.worker());
    busy.tell("load everything 1 1000000000");
    let shell = format!("{} top; echo ended with $?; sleep 60", program("kvctl").display());
    terminal.tmux(&["new-session", "-d", "-x80", "-y24", &shell]);
    let screen = terminal.await_text(&[
        "16.0 MiB",
        "calls a second",
        " free",
        "3 attached",
        "100.0%",
        "q quits",
    ]);
    let busiest = screen.lines().skip_while(|line| !line.contains("calls/s")).nth(1).unwrap();
    assert_mentions(busiest, &[&busy.process.pid().to_string(), "kv-worker"]);

    for (width, height) in [("-x1", "-y1"), ("-x20", "-y5"), ("-x200", "-y60")] {
        terminal.tmux(&["resize-window", width, height]);
        std::thread::sleep(std::time::Duration::from_millis(100));
    }
    daemon.kvctl("config set memory-limit 24").success();
    terminal.await_text(&["24.0 MiB"]);
    daemon.kvctl("pool create second").success();
    terminal.await_text(&["budget", "gain", "second"]);

    busy.process.signal(nix::sys::signal::Signal::SIGSTOP);
    let client = daemon.attach();
    client.set("\x1b[2J:large", [0; 900_000]).unwrap();
    terminal.tmux(&["send-keys", "h"]);
    wait_until("it shows the key and its prefix", || {
        (0..10).for_each(|_| _ = client.get("\x1b[2J:large").unwrap());
        let screen = terminal.tmux(&["capture-pane", "-p"]);
        ["most-read", "\\x1b[2J:large", "878.9 KiB"].iter().all(|part| screen.contains(part))
    });
    terminal.tmux(&["send-keys", "h"]);
    terminal.await_text(&["calls a second"]);
    terminal.tmux(&["send-keys", "h", "q"]);
    terminal.await_text(&["ended with 0"]);
    assert_mentions(daemon.kvctl("top").failure(2), &["needs a terminal"]);
}

#[test]
fn nothing_is_cut_short_at_40_columns() {
    let daemon = Daemon::start("-m32");
    daemon.kvctl("pool create second").success();
    let (terminal, client) = (Terminal(&daemon), daemon.attach());
    let key = "customers:1234567890:profile";
    client.set(key, "value").unwrap();
    let shell = format!("{} top", program("kvctl").display());
    terminal.tmux(&["new-session", "-d", "-x40", "-y25", &shell]);
    let labels = ["incr, decr", "evicted/s", "time-outs", "too large", "q quits", " free"];
    let screen =
        terminal.await_text(&[&labels[..], &["second ", "calls/s", "kv-bookkeeper"]].concat());
    let heap = screen.lines().find(|line| line.starts_with("heap ")).unwrap();
    assert_mentions(heap, &["iB  time-outs"]);
    terminal.tmux(&["send-keys", "h"]);
    wait_until("it shows the whole key", || {
        (0..10).for_each(|_| _ = client.get(key).unwrap());
        terminal.tmux(&["capture-pane", "-p"]).contains(key)
    });
}
