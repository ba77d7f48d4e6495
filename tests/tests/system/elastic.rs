//! `--elastic`, under real limits.

use std::fs;

use kv_tests::cgroup::Cgroup;
use kv_tests::{Daemon, needs_root, pattern, skip, wait_until};
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};

use crate::pools::mib;

#[test]
fn it_fills_its_cgroup_at_the_bookkeepers_charge_and_follows_the_limit() {
    let Some(cgroup) = Cgroup::new(200) else { return skip("it needs to make a memory cgroup") };
    let mut daemon = Daemon::new("--elastic -m1024");
    cgroup.start(&mut daemon);
    // This process is outside the cgroup. If it paid for the pages, the heap would not stop growing.
    let (client, mut number) = (daemon.attach(), 0);
    let mut fill_to = |goal| {
        wait_until("the heap is large and full", || {
            (number..number + 500)
                .for_each(|number| client.set(number.to_string(), pattern(number, 4000)).unwrap());
            number += 500;
            mib(&client, "bytes") >= goal
        });
    };
    assert!(mib(&client, "held_bytes") < 80);
    fill_to(140);
    (0..100_000).for_each(|number: u64| client.set(format!("more:{number}"), [0; 4000]).unwrap());
    assert!(mib(&client, "held_bytes") <= 180);
    cgroup.limit(300).unwrap();
    fill_to(220);
}

#[test]
fn a_cache_gives_way_to_a_neighbour_and_a_store_keeps_everything() {
    needs_root!();
    let mut daemon = Daemon::new("--elastic -m256");
    let (dir, none) = (daemon.dir(), None::<&str>);
    unshare(CloneFlags::CLONE_NEWNS).unwrap();
    mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none).unwrap();
    fs::create_dir(&dir).unwrap();
    let resize = |flags, size| mount(Some("small"), &dir, Some("tmpfs"), flags, Some(size));
    resize(MsFlags::empty(), "size=200m,mode=755").unwrap();
    daemon.revive();
    daemon.kvctl("pool create store disable-evictions").success();
    let (cache, store) = (daemon.attach(), daemon.attach_to("store"));
    let value = |number: u64| (number.to_string(), pattern(number, 4000));
    (0..10_000)
        .map(value)
        .for_each(|(key, value)| wait_until("there is room", || store.set(&key, &value).is_ok()));
    (0..30_000).map(value).for_each(|(key, value)| cache.set(key, value).unwrap());

    let neighbour = fs::File::create(dir.join("neighbour")).unwrap();
    for taken in (4..=132).step_by(4) {
        wait_until("the neighbour gets its memory", || {
            nix::fcntl::posix_fallocate(&neighbour, 0, taken << 20).is_ok()
        });
    }
    assert!(mib(&cache, "held_bytes") < 30);
    for (key, value) in (0..10_000).map(value) {
        assert!(store.get(&key).unwrap().unwrap().value == value);
        assert!(cache.get(&key).unwrap().is_none_or(|item| item.value == value));
    }
    daemon.revive();
    neighbour.set_len(0).unwrap();
    let mut numbers = 0..;
    wait_until("the cache has grown again", || {
        numbers
            .by_ref()
            .take(500)
            .map(value)
            .for_each(|(key, value)| cache.set(key, value).unwrap());
        mib(&cache, "bytes") > 70
    });
    daemon.assert_sound();
    daemon.kvctl("--pool store check").success();
    daemon.kill();
    nix::mount::umount2(&dir, nix::mount::MntFlags::MNT_DETACH).unwrap();
}
