//! A bookkeeper in a user namespace, where every unmapped user and group is shown as 65534.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, chown};
use std::process::Command;

use kv_tests::{Daemon, Output, Process, assert_mentions, program, skip, wait_until};

const OWNER: u32 = 7101;
const STRANGER: u32 = 7102;
const AS_NOBODY: &str = "unshare --user --map-user=65534 --map-group=65534";
const NEEDS: &str = "it needs root, and user namespaces for ordinary users";

fn as_user(uid: u32) -> String {
    format!("setpriv --reuid={uid} --regid={uid} --clear-groups --pdeathsig=keep")
}

fn has_namespaces() -> bool {
    let line = format!("{} {AS_NOBODY} true", as_user(OWNER));
    Process::run(Command::new("sh").args(["-c", &line])).code == Some(0)
}

/// Not started yet. It has copies of the programs, since other users may not reach the originals.
fn prepared(owner: u32) -> Daemon {
    let daemon = Daemon::new("");
    for name in ["kv-bookkeeper", "kvctl"] {
        // By another process, so that no child of ours inherits the copy while it is being written.
        Process::run(Command::new("cp").args([program(name), daemon.path(name)])).success();
    }
    fs::create_dir(daemon.dir()).unwrap();
    chown(daemon.dir(), Some(owner), Some(owner)).unwrap();
    daemon
}

fn shell(daemon: &Daemon, line: &str) -> Command {
    let mut command = daemon.command_for("sh");
    command.args(["-c", &format!("exec {line}")]).current_dir(daemon.path(""));
    command
}

fn run(daemon: &Daemon, line: &str) -> Output {
    Process::run(&mut shell(daemon, line))
}

fn start(daemon: &mut Daemon, prefix: &str, flags: &str) {
    daemon.launch(shell(daemon, &format!("{prefix} ./kv-bookkeeper -m8 {flags}")));
    daemon.await_ready();
}

#[track_caller]
fn assert_refused(daemon: &Daemon, prefix: &str) {
    for request in ["get key", "config get", "config set conn-limit 5"] {
        let refusal = run(daemon, &format!("{prefix} ./kvctl {request}")).failure(2);
        assert_mentions(refusal, &["user namespace", "unmapped", "65534"]);
    }
}

#[track_caller]
fn assert_operates(daemon: &Daemon, prefix: &str) {
    for request in ["set key value", "config set conn-limit 5"] {
        run(daemon, &format!("{prefix} ./kvctl {request}")).success();
    }
}

#[test]
fn the_real_user_65534_operates_it_and_unmapped_users_do_not() {
    if !has_namespaces() {
        return skip(NEEDS);
    }
    let (owner, stranger) = (as_user(OWNER), as_user(STRANGER));
    // With no map at all, the bookkeeper's own user is shown as 65534 too.
    for namespace in [AS_NOBODY, "unshare --user"] {
        let mut daemon = prepared(OWNER);
        start(
            &mut daemon,
            &format!("{owner} {namespace}"),
            "--allow-user 65534 --allow-group 65534",
        );
        let inside = format!("nsenter -t {} --user --preserve-credentials", daemon.process().pid());
        for place in ["", namespace, &inside] {
            assert_operates(&daemon, &format!("{owner} {place}"));
        }
        for place in ["", namespace] {
            assert_refused(&daemon, &format!("{stranger} {place}"));
        }
    }
}

#[test]
fn mapped_onto_root_it_trusts_only_processes_in_a_namespace_like_its_own() {
    if !has_namespaces() {
        return skip(NEEDS);
    }
    let mut daemon = prepared(0);
    start(&mut daemon, AS_NOBODY, "");
    assert_operates(&daemon, AS_NOBODY);
    assert_refused(&daemon, "");
    assert_refused(&daemon, &format!("{} {AS_NOBODY}", as_user(STRANGER)));
}

#[test]
fn a_client_in_another_pid_namespace_gets_in_where_the_kernel_can_vouch_for_it() {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let version: Vec<u32> = release.split(['.', '-']).map_while(|part| part.parse().ok()).collect();
    if !has_namespaces() || version < vec![6, 11] {
        return skip(&format!("{NEEDS}, and Linux 6.11"));
    }
    let (mut daemon, owner) = (prepared(OWNER), as_user(OWNER));
    start(&mut daemon, &format!("{owner} {AS_NOBODY} --pid --kill-child"), "");
    let inside = format!("nsenter -t {} --user --preserve-credentials", daemon.process().pid());
    assert_operates(&daemon, &format!("{owner} {inside}"));
    assert_refused(&daemon, &as_user(STRANGER));
}

#[test]
fn rules_for_nobody_and_nogroup_admit_only_the_mapped_ones() {
    if !has_namespaces() {
        return skip(NEEDS);
    }
    const FIRST_ID: u32 = 300_000;
    let mut daemon = prepared(FIRST_ID);
    let mut container = Process::spawn(Command::new("unshare").args(["--user", "sleep", "600"]));
    let file = |name| format!("/proc/{}/{name}", container.pid());
    wait_until("it has its namespace", || fs::read(file("uid_map")).unwrap().is_empty());
    for map in ["uid_map", "gid_map"] {
        fs::write(file(map), format!("0 {FIRST_ID} 65536")).unwrap();
    }
    let enter = format!("nsenter -t {} --user", container.pid());
    let inside = |uid: u32, gid: u32| format!("{enter} -S {uid} -G {gid}");
    let tied_to_us = format!("{} setpriv --pdeathsig=KILL", inside(0, 0));

    start(&mut daemon, &tied_to_us, "--allow-user 65534");
    run(&daemon, &format!("{} ./kvctl set key value", inside(65534, 5))).success();
    assert_refused(&daemon, &as_user(STRANGER));

    start(&mut daemon, &tied_to_us, "--allow-group 65534");
    run(&daemon, &format!("{} ./kvctl set key value", inside(5, 65534))).success();
    assert_refused(&daemon, &as_user(STRANGER));
    let mapped = FIRST_ID + 5;
    assert_refused(
        &daemon,
        &format!("setpriv --reuid={mapped} --regid={mapped} --groups={STRANGER}"),
    );
    container.kill();
}

#[test]
fn files_of_unmapped_users_are_not_its_own() {
    if !has_namespaces() {
        return skip(NEEDS);
    }
    let (mut daemon, contained) = (prepared(OWNER), format!("{} {AS_NOBODY}", as_user(OWNER)));
    let give_away = |path: &std::path::Path, mode| {
        fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
        chown(path, Some(STRANGER), Some(STRANGER)).unwrap();
    };
    let record = daemon.dir().join("theirs.pool");
    fs::write(&record, "").unwrap();
    give_away(&record, 0o600);
    start(&mut daemon, &contained, "");
    assert_mentions(daemon.log(), &["theirs.pool", "is ignored"]);
    daemon.terminate();

    give_away(&daemon.heap(), 0o666);
    let refusal = run(&daemon, &format!("{contained} ./kv-bookkeeper")).failure(1);
    assert_mentions(refusal, &["default.heap", "unmapped owner"]);
}

#[test]
fn the_default_folder_of_65534_is_used_only_if_it_is_really_its_own() {
    if !has_namespaces() {
        return skip(NEEDS);
    }
    let daemon = prepared(OWNER);
    let with_folder_of = |uid: u32, line: &str| {
        let script = format!(
            "mount -t tmpfs tmpfs /dev/shm && install -d -m777 -o {uid} /dev/shm/libkv-65534 && \
             exec env -u KV_DIR {} {AS_NOBODY} {line}",
            as_user(OWNER)
        );
        run(&daemon, &format!("unshare --mount sh -c '{script}'")).stderr
    };
    assert_mentions(with_folder_of(OWNER, "./kvctl get key"), &["no bookkeeper is running"]);
    for line in ["./kvctl get key", "./kv-bookkeeper -m8"] {
        assert_mentions(with_folder_of(STRANGER, line), &["belongs to another user"]);
    }
}
