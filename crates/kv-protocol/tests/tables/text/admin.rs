//! The commands that concern the whole server.

use kv_protocol::Rules;

use super::BAD_FORMAT;
use crate::harness::{
    CLOSED, Setup, check, check_libkv_only, check_libkv_only_with, check_recent, check_with,
};

#[test]
fn version_and_quit() {
    check_recent(rows! {
        "version\r\n" => "VERSION 1.6.45\r\n",
        "version more\r\n" => "VERSION 1.6.45\r\n",
    });
    check(rows! {
        "get k\r\nquit\r\nset k 0 0 1\r\nv\r\n" => "END\r\n{closed}",
        "get k\r\n" => "END\r\n",
        "watch\r\n" => "CLIENT_ERROR watch commands not allowed\r\n",
    });
}

#[test]
fn verbosity_and_memory_limit() {
    check(rows! {
        "verbosity 0\r\n" => "OK\r\n",
        "verbosity 0 noreply\r\n" => "",
        "verbosity x\r\n" => BAD_FORMAT,
        "verbosity\r\n" => "ERROR\r\n",
        "cache_memlimit 8\r\n" => "OK\r\n",
        "cache_memlimit 16 noreply\r\n" => "",
        "cache_memlimit 7\r\n" => "MEMLIMIT_TOO_SMALL cannot set maxbytes to less than 8m\r\n",
        "cache_memlimit 1000000001\r\n"
            => "MEMLIMIT_ADJUST_FAILED input value is megabytes not bytes\r\n",
        "cache_memlimit x\r\n" => "ERROR\r\n",
    });
}

#[test]
fn the_host_is_told_once() {
    check_libkv_only(rows! {
        "verbosity 2\r\ncache_memlimit 64\r\nstats reset\r\n" => "OK\r\nOK\r\nRESET\r\n",
        "cache_memlimit 2000\r\n" => "MEMLIMIT_ADJUST_FAILED no room\\r\\nat all\r\n",
        "stats\r\n" => "STAT group General\r\n\
            STAT verbosity 2\r\nSTAT limit 64\r\nSTAT reset yes\r\nEND\r\n",
    });
}

#[test]
fn shutdown() {
    let rules = Rules { shutdown: true, ..Rules::default() };
    check(rows! {
        "shutdown\r\n" => "ERROR: shutdown not enabled\r\n",
    });
    check_with(
        rules,
        rows! {
            "shutdown now\r\n" => "CLIENT_ERROR invalid shutdown mode\r\n",
        },
    );
    check_libkv_only_with(
        Setup { rules, ..Setup::default() },
        rows! {
            "shutdown\r\n" => CLOSED,
            "shutdown graceful\r\n" => CLOSED,
            "stats\r\n" => "STAT group General\r\nSTAT shutdown yes\r\nSTAT shutdown yes\r\nEND\r\n",
        },
    );
}

#[test]
fn stats() {
    check(rows! {
        "stats reset\r\n" => "RESET\r\n",
        "stats detail dump\r\n" => "END\r\n",
        "stats detail on\r\nstats detail off\r\n" => "OK\r\nOK\r\n",
        "stats detail\r\n" => "CLIENT_ERROR usage: stats detail on|off|dump\r\n",
        "stats nonsense\r\n" => "ERROR\r\n",
    });
    check_libkv_only(rows! {
        "stats settings\r\n" => "STAT group Settings\r\nEND\r\n",
        "stats items\r\n" => "STAT group Items\r\nEND\r\n",
        "stats slabs\r\n" => "STAT group Slabs\r\nEND\r\n",
        "stats sizes\r\n" => "STAT group Sizes\r\nEND\r\n",
        "stats conns\r\n" => "STAT group Connections\r\nEND\r\n",
        "stats libkv\r\n" => "STAT group Libkv\r\nEND\r\n",
    });
}

#[test]
fn tuning_is_answered() {
    check(rows! {
        "slabs automove 1\r\n" => "OK\r\n",
        "slabs automove 1 noreply\r\n" => "",
        "slabs automove 3\r\n" => "ERROR\r\n",
        "slabs reassign 1 1\r\n" => "SAME src and dst class are identical\r\n",
        "slabs reassign 1 2\r\n" => "NOSPARE source class has no spare pages\r\n",
        "slabs reassign x 2\r\n" => BAD_FORMAT,
        "lru mode segmented\r\n" => "OK\r\n",
        "lru mode nonsense\r\n" => "ERROR\r\n",
        "lru temp_ttl 60\r\n" => "OK\r\n",
        "lru tune 10 25 0.1 2.0\r\n" => "OK\r\n",
        "lru_crawler sleep 100\r\n" => "OK\r\n",
        "lru_crawler tocrawl x\r\n" => BAD_FORMAT,
        "lru_crawler\r\n" => "ERROR\r\n",
    });
}

#[test]
fn recent_tuning_is_answered() {
    check_recent(rows! {
        "slabs automove freeratio 0.05\r\n" => "OK\r\n",
        "slabs automove window 30\r\n" => "OK\r\n",
        "slabs automove window 2\r\n" => "CLIENT_ERROR automove window too low or too high\r\n",
        "slabs automove window x\r\n" => BAD_FORMAT,
    });
}
