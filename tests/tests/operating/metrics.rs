use std::process::Command;

use kv_tests::wire::{Wire, free_port};
use kv_tests::{Daemon, Process, assert_mentions};

/// As Prometheus's own parser reads them.
fn scrape(port: u16) -> String {
    let program = "import sys, urllib.request as http
from prometheus_client.openmetrics.parser import text_string_to_metric_families as parse
page = http.build_opener(http.ProxyHandler({})).open(f'http://127.0.0.1:{sys.argv[1]}/metrics')
for family in parse(page.read().decode()):
    for sample in family.samples: print(sample.name, *sample.labels.values(), sample.value)";
    Process::run(Command::new("/usr/bin/python3").args(["-c", program, &port.to_string()]))
        .success()
}

#[test]
fn they_count_what_direct_clients_do() {
    let port = free_port();
    let daemon = Daemon::start(&format!("-m8 --metrics {port}"));
    let (mut worker, mut victim, guarded) =
        (daemon.worker(), daemon.worker(), daemon.options().guarded(true).attach().unwrap());
    victim.ask("at Committed kill set key first");
    victim.process.wait();
    worker.order("load fill 1 100000 1000 40000; set key value");
    assert_eq!([worker.ask("get key"), worker.ask("get absent")], ["value", "miss"]);
    guarded.set("other", "").unwrap();
    let metrics = scrape(port);
    let own_mode = format!("libkv_clients default {} 1\n", worker.ask("protection"));
    assert_mentions(
        &metrics,
        &[
            "libkv_hits_total default 1\n",
            "libkv_misses_total default 1\n",
            "libkv_memory_limit_bytes default 8388608\n",
            "libkv_memory_budget_bytes default 8388608\n",
            "libkv_marginal_gain default 0",
            "libkv_clients default guarded 1\n",
            &own_mode,
            "libkv_lock_timeouts_total default 0\n",
            "libkv_cleaner_cpu_seconds_total",
        ],
    );
    for name in ["evictions", "repairs", "cleaner_segments"] {
        assert!(
            metrics.contains(name) && !metrics.contains(&format!("libkv_{name}_total default 0\n")),
            "{name}"
        );
    }
}

#[test]
fn bad_and_silent_clients_do_not_get_in_the_way() {
    let port = free_port();
    let _daemon = Daemon::start(&format!("-m8 --metrics 127.0.0.1:{port}"));
    let _silent: Vec<_> = (0..8).map(|_| Wire::to_port(port)).collect();
    for (request, status) in
        [("GET / HTTP/1.1\r\n", "404"), ("POST /metrics HTTP/1.1\r\n", "405"), ("\u{1}\r\n", "400")]
    {
        assert_mentions(Wire::to_port(port).ask(request), &[status]);
    }
    assert_eq!(Wire::to_port(port).ask(&format!("GET /{}", "x".repeat(100_000))), "");
    assert_mentions(scrape(port), &["libkv_items default 0"]);
    assert_mentions(Daemon::new(&format!("--metrics {port}")).refusal(), &["change --metrics"]);
}
