//! Three bookkeepers as one cache. One is killed, and comes back with its items.

use std::process::Command;

use kv_tests::wire::{Wire, await_port, free_port};
use kv_tests::{Daemon, Process, wait_until};

const KEYS: usize = 600;

fn nodes() -> ([u16; 3], [Daemon; 3]) {
    let ports = [(); 3].map(|()| free_port());
    (ports, ports.map(|port| Daemon::start(&format!("-m8 -p {port}"))))
}

/// `hits` counts the keys that come back with their values.
fn kill_one_and_restart_it(nodes: &mut [Daemon; 3], hits: impl Fn() -> usize) {
    let shares = nodes.each_ref().map(|node| node.stat("curr_items") as usize);
    assert!(shares.iter().sum::<usize>() == KEYS && !shares.contains(&0), "{shares:?}");
    assert_eq!(hits(), KEYS);
    nodes[0].kill();
    assert_eq!(hits(), KEYS - shares[0]);
    nodes[0].revive();
    wait_until("all keys are back", || hits() == KEYS);
}

#[test]
fn behind_twemproxy() {
    let ((ports, mut nodes), front) = (nodes(), free_port());
    let mut config =
        include_str!("../../../docs/twemproxy.yml").replace("22121", &front.to_string());
    for (example, port) in ["11211", "11212", "11213"].into_iter().zip(ports) {
        config = config.replace(example, &port.to_string());
    }
    let path = nodes[0].path("twemproxy.yml");
    std::fs::write(&path, config).unwrap();
    let mut proxy = Command::new("/usr/sbin/nutcracker");
    proxy
        .args(["-o", "/dev/null", "-a", "127.0.0.1", "-s", &free_port().to_string(), "-c"])
        .arg(path);
    let _proxy = Process::spawn(&mut proxy);
    await_port(front);

    let mut wire = Wire::to_port(front);
    (0..KEYS)
        .for_each(|key| assert_eq!(wire.ask(&format!("set key{key} 0 0 3\r\n{key:03}")), "STORED"));
    let keys: String = (0..KEYS).map(|key| format!(" key{key}")).collect();
    assert_eq!(wire.list(&format!("get{keys}")).len(), 2 * KEYS);
    kill_one_and_restart_it(&mut nodes, || {
        let mut wire = Wire::to_port(front);
        let hit = |key: &usize| {
            wire.ask(&format!("get key{key}")).starts_with("VALUE")
                && [wire.line(), wire.line()] == [format!("{key:03}"), "END".into()]
        };
        (0..KEYS).filter(hit).count()
    });
}

#[test]
fn behind_a_ketama_client() {
    let (ports, mut nodes) = nodes();
    let python = |statement: &str| {
        let servers = ports.map(|port| format!("127.0.0.1:{port}"));
        let program = format!(
            "import pylibmc\ncache = pylibmc.Client({servers:?}, behaviors={{'ketama': True}})\n\
             items = {{f'key{{n}}': n for n in range({KEYS})}}\n{statement}"
        );
        Process::run(Command::new("/usr/bin/python3").args(["-c", &program])).success()
    };
    python("assert not cache.set_multi(items)");
    let count =
        "for key in items:\n try: print(cache.get(key) == items[key])\n except pylibmc.Error: pass";
    kill_one_and_restart_it(&mut nodes, || python(count).matches("True").count());
}
