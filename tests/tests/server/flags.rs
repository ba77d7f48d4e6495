//! memcached's command lines.

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use kv_tests::wire::{Wire, free_port};
use kv_tests::{Daemon, Process, assert_mentions, needs_root, wait_until};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, User};

/// The local addresses of the process's TCP sockets, as `/proc/net` writes them.
fn tcp_addresses(daemon: &mut Daemon) -> Vec<String> {
    let descriptors = fs::read_dir(format!("/proc/{}/fd", daemon.process().pid())).unwrap();
    let links: Vec<_> =
        descriptors.filter_map(|entry| fs::read_link(entry.ok()?.path()).ok()).collect();
    let table = ["tcp", "tcp6"]
        .map(|name| fs::read_to_string(format!("/proc/net/{name}")).unwrap_or_default());
    let rows = table
        .iter()
        .flat_map(|text| text.lines())
        .map(|row| row.split_whitespace().collect::<Vec<_>>());
    let ours = rows.filter(|row| links.contains(&format!("socket:[{}]", row[9]).into()));
    ours.map(|row| row[1].into()).collect()
}

#[test]
fn no_port_is_open_unless_asked_for_and_then_on_loopback() {
    for flags in ["-m8", "-m8 -p 0", "-m8 -p 0 -l 127.0.0.1"] {
        assert_eq!(tcp_addresses(&mut Daemon::serving(flags)), [""; 0], "{flags}");
    }
    let port = free_port();
    let mut daemon = Daemon::start(&format!("-m8 -p {port}"));
    let mut addresses = tcp_addresses(&mut daemon);
    addresses.retain(|address| !address.starts_with("00000000000000000000000001000000:"));
    assert_eq!(addresses, [format!("0100007F:{port:04X}")]);
    assert_eq!(Wire::to_port(port).ask("version"), "VERSION 1.6.45");

    assert_mentions(Daemon::new(&daemon.flags).refusal(), &["in use", "change -p"]);
    let other = free_port();
    let mut daemon = Daemon::start(&format!("-m8 -p {port} -l 127.0.0.2,127.0.0.1:{other}"));
    let mut addresses = tcp_addresses(&mut daemon);
    addresses.sort();
    assert_eq!(addresses, [format!("0100007F:{other:04X}"), format!("0200007F:{port:04X}")]);
}

#[test]
fn short_and_long_flags_mean_the_same() {
    for flags in [
        "-m 16 -M -I 2m -c 77 -t 3 -b 55 -R 9 -B ascii -C -F -X -a 0660 -U 0 -vv -o idle_timeout=99",
        "--memory-limit=16 --disable-evictions --max-item-size=2m --conn-limit=77 --threads=3 \
         --listen-backlog=55 --max-reqs-per-event=9 --protocol=ascii --disable-cas --disable-flush-all \
         --disable-dumping --unix-mask=660 --udp-port=0 --verbose --verbose --extended=idle_timeout=99",
    ] {
        let daemon = Daemon::serving(flags);
        let expected = [
            "maxbytes 16777216",
            "evictions off",
            "item_size_max 2097152",
            "maxconns 77",
            "num_threads 3",
            "tcp_backlog 55",
            "reqs_per_event 9",
            "binding_protocol ascii",
            "cas_enabled no",
            "flush_enabled no",
            "verbosity 2",
            "idle_timeout 99",
        ];
        assert_mentions(daemon.wire().list("stats settings").join("\n"), &expected);
        assert_eq!(daemon.socket().metadata().unwrap().mode() & 0o777, 0o660);
        assert_eq!(daemon.wire().ask("lru_crawler metadump all"), "ERROR metadump not allowed");
    }
}

#[test]
fn a_binary_server_hangs_up_on_text() {
    assert_eq!(Daemon::serving("-m8 -B binary").wire().ask(&"version ".repeat(4)), "");
}

#[test]
fn tuning_gets_a_notice_and_what_we_lack_is_refused() {
    let daemon = Daemon::start("-m8 -f 1.1 -n 72 -L -o modern,hot_lru_pct=10,no_lru_crawler");
    assert_mentions(
        daemon.log(),
        &["-f has no effect", "-n has no effect", "-o hot_lru_pct has no effect"],
    );
    for (flags, cause) in [
        ("-U 11211", "UDP"),
        ("-o drop_privileges", "seccomp"),
        ("-o idle_timout=1", "no such option"),
        ("-l 127.0.0.1:port", "no address"),
    ] {
        assert_mentions(Daemon::new(flags).refusal(), &[cause]);
    }
}

#[test]
fn the_socket_replaces_only_a_dead_socket() {
    let mut first = Daemon::serving("-m8");
    let mut second = Daemon::new(&first.flags);
    assert_mentions(second.refusal(), &["another server"]);
    first.kill();
    second.revive();
    second.terminate();
    assert!(!first.socket().exists());
    fs::write(first.socket(), "mine").unwrap();
    assert_mentions(second.refusal(), &["not a socket"]);
}

#[test]
fn idle_connections_close_and_shutdown_obeys_its_flag() {
    let mut daemon = Daemon::serving("-m8 -A -o idle_timeout=1");
    assert_eq!(daemon.wire().line(), "");
    assert_eq!(daemon.wire().ask("shutdown"), "");
    assert!(daemon.process().wait().success());
}

#[test]
fn debians_command_line_runs_in_the_background_as_another_user() {
    needs_root!();
    let (mut daemon, port) = (Daemon::new(""), free_port());
    let (run, pid_file) = (daemon.path("run"), daemon.path("run/pid"));
    fs::create_dir(&run).and(fs::set_permissions(&run, fs::Permissions::from_mode(0o777))).unwrap();
    daemon.flags = format!("-d -m 64 -p {port} -u nobody -l 127.0.0.1 -P {}", pid_file.display());
    Process::run(&mut daemon.command()).success();
    let pid: i32 = fs::read_to_string(&pid_file).unwrap().trim().parse().unwrap();
    let seen = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
        assert_eq!(Wire::to_port(port).stat("", "pid"), pid.to_string());
        let nobody = User::from_name("nobody").unwrap().unwrap().uid.as_raw();
        assert_eq!(daemon.heap().metadata().unwrap().uid(), nobody);
        daemon.attach().set("key", "value").unwrap();
        assert_mentions(daemon.refusal(), &["in use"]);
    }));
    kill(Pid::from_raw(pid), Signal::SIGTERM).unwrap();
    wait_until("it has ended", || !pid_file.exists());
    seen.unwrap();
}
