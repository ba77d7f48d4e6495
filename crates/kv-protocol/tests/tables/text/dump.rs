//! The lists of keys. memcached dumps from another thread and by slab class, so it confirms only the
//! refusals.

use kv_protocol::Rules;
use kv_store::testing::START;

use super::BAD_FORMAT;
use crate::harness::{check, check_libkv_only, check_recent, check_recent_with, check_with};

#[test]
fn metadump() {
    let line = |key, exp, flags| {
        format!("key={key} exp={exp} la={START} cas={{new}} fetch=no cls=1 size=24 flags={flags}\n")
    };
    check_libkv_only(rows! {
        "lru_crawler metadump all\r\n" => "END\r\n",
        "set k 4294967295 0 1\r\nv\r\n" => "STORED\r\n",
        "lru_crawler metadump all\r\nmn\r\n" => line("k", -1, u32::MAX) + "END\r\nMN\r\n",
        "lru_crawler metadump 2,3\r\n" => "END\r\n",
        "lru_crawler metadump 64\r\n" => "BADCLASS invalid class id\r\n",
        "lru_crawler metadump 1,x\r\n" => "BADCLASS invalid class id\r\n",
    });
    check_libkv_only(rows! {
        "ms YSBi 1 b T100\r\nv\r\n" => "HD\r\n",
        "lru_crawler metadump 2,1\r\n" => line("a%20b", i64::from(START) + 100, 0) + "END\r\n",
    });
}

#[test]
fn mgdump() {
    check_libkv_only(rows! {
        "lru_crawler mgdump all\r\n" => "OK\r\nEN\r\n",
        "ms k 1\r\nv\r\nlru_crawler mgdump hash\r\nmn\r\n" => "HD\r\nOK\r\nmg k\r\nEN\r\nMN\r\n",
        "lru_crawler mgdump 2,3\r\n" => "OK\r\nEN\r\n",
        "md k q\r\nms YQ0KYg== 1 b q\r\nv\r\n" => "",
        "lru_crawler mgdump 1\r\n" => "OK\r\nmg YQ0KYg== b\r\nEN\r\n",
    });
    check_recent(rows! {
        "lru_crawler mgdump\r\n" => "ERROR\r\n",
        "lru_crawler mgdump 99\r\n" => "BADCLASS invalid class id\r\n",
    });
    check_recent_with(
        Rules { dump: false, ..Rules::default() },
        rows! {
            "lru_crawler mgdump all\r\n" => "ERROR key dump not allowed\r\n",
        },
    );
}

#[test]
fn cachedump() {
    let line = format!("ITEM k [2 b; {} s]\r\n", START + 100);
    check_libkv_only(rows! {
        "ms YSBi 1 b\r\nv\r\n" => "HD\r\n",
        "stats cachedump 1 0\r\n" => "END\r\n",
        "set k 0 100 2\r\nvv\r\n" => "STORED\r\n",
        "stats cachedump 1 0\r\n" => format!("{line}END\r\n"),
        "stats cachedump 1 1\r\n" => format!("{line}END\r\n"),
        "stats cachedump 2 0\r\n" => "END\r\n",
    });
}

#[test]
fn refusals() {
    check(rows! {
        "stats cachedump 1\r\n" => "CLIENT_ERROR bad command line\r\n",
        "stats cachedump x 0\r\n" => BAD_FORMAT,
        "stats cachedump 64 0\r\n" => "CLIENT_ERROR Illegal slab id\r\n",
    });
    check_with(
        Rules { dump: false, ..Rules::default() },
        rows! {
            "stats cachedump 1 0\r\n" => "CLIENT_ERROR stats cachedump not allowed\r\n",
            "lru_crawler metadump all\r\n" => "ERROR metadump not allowed\r\n",
        },
    );
}
