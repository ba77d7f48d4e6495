//! The Rust API, directly and through the bookkeeper.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use kv_tests::{Daemon, pattern, wait_until};
use libkv_client::{Client, Error, Expiry, Stored, Write};

thread_local!(static ALLOCATIONS: Cell<usize> = const { Cell::new(0) });

struct Counting;

// SAFETY: it passes everything on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn in_both_modes(test: impl Fn(&Client) -> Result<(), Error>) {
    for guarded in [false, true] {
        let daemon = Daemon::start("-m32 -I4m");
        test(&daemon.options().guarded(guarded).attach().unwrap()).unwrap();
        daemon.assert_sound();
    }
}

#[test]
fn every_call_has_memcacheds_meaning() {
    in_both_modes(|cache| {
        let value =
            |key| cache.get(key).unwrap().map(|item| String::from_utf8(item.value).unwrap());
        assert!(!cache.replace("k", "1")? && !cache.append("k", "1")? && cache.add("k", "1")?);
        assert!(!cache.add("k", "9")? && cache.append("k", "2")? && cache.prepend("k", "3")?);
        assert_eq!((cache.incr("k", 8)?, cache.decr("k", 999)?), (Some(320), Some(0)));
        assert_eq!((cache.incr("n", 1)?, cache.decr_or("n", 1, 5, Expiry::Never)?), (None, 5));

        let Stored::Yes(token) = cache.store("k", "a", Write::replace().flags(7))? else {
            panic!()
        };
        let touched = cache.get_and_touch("k", Expiry::At(u32::MAX))?.unwrap();
        assert_eq!((touched.value, touched.meta.flags, touched.meta.cas), (b"a".into(), 7, token));
        assert_eq!(cache.get("k")?.unwrap().meta.expiry, Expiry::At(u32::MAX));
        assert!(cache.cas("k", "b", token)?.is_stored());
        assert_eq!(cache.cas("k", "c", token)?, Stored::Changed);
        assert_eq!(cache.cas("none", "c", token)?, Stored::NotFound);
        assert!(matches!(cache.incr("k", 1), Err(Error::NotNumeric)));
        assert_eq!(value("k").as_deref(), Some("b"));

        let mut keys: Vec<_> = cache.keys().map(|entry| entry.unwrap().0).collect();
        keys.sort();
        assert_eq!(keys, [b"k", b"n"]);
        assert!(cache.delete("k")? && !cache.delete("k")? && !cache.touch("k", Expiry::Never)?);
        cache.flush()?;
        assert_eq!(value("n"), None);
        Ok(())
    });
}

#[test]
fn values_of_every_size_come_back_whole() {
    in_both_modes(|cache| {
        let sizes = [0, 1, 511, 512, 513, 8000, 70_000, 1 << 20, 4 << 20];
        let mut keys = sizes.map(|size| size.to_string()).to_vec();
        for (key, size) in keys.iter().zip(sizes) {
            cache.set(key, pattern(size as u64, size))?;
            assert!(cache.get(key)?.unwrap().value == pattern(size as u64, size), "{size}");
        }
        keys.push("absent".into());
        let values = cache.get_many(&keys)?.into_iter().map(|item| item.map(|item| item.value));
        assert!(
            values.eq(sizes.map(|size| Some(pattern(size as u64, size))).into_iter().chain([None]))
        );
        let too_small = cache.get_into("513", &mut [0; 512]);
        assert!(matches!(too_small, Err(Error::BufferTooSmall { needed: 513 })));
        Ok(())
    });
}

#[test]
fn expired_and_flushed_items_give_their_space_back_unread() {
    let daemon = Daemon::start("-m8");
    let cache = daemon.attach();
    cache.store("brief", "1", Write::set().expiry(Expiry::In(1))).unwrap();
    wait_until("the item is collected", || daemon.stat("curr_items") == 0);
    cache.flush_at(Expiry::In(2)).unwrap();
    cache.set("later", "2").unwrap();
    wait_until("the flush has fired", || daemon.stat("bytes") == 0);
    assert_eq!((daemon.stat("reclaimed"), daemon.stat("cmd_get")), (2, 0));
}

#[test]
fn reads_into_a_buffer_and_writes_allocate_nothing() {
    let daemon = Daemon::start("-m8");
    let (cache, mut buffer) = (daemon.attach(), vec![0; 100_000]);
    cache.set("first", &buffer).unwrap();
    let before = ALLOCATIONS.get();
    for number in 0..3000u32 {
        let (key, len) = (number.to_le_bytes(), number as usize * 33);
        cache.set(key, &buffer[..len]).unwrap();
        assert_eq!(cache.get_into(key, &mut buffer).unwrap().unwrap().len, len);
    }
    assert_eq!(ALLOCATIONS.get(), before);
    cache.get("first").and(cache.get(2999u32.to_le_bytes())).unwrap();
    assert!(ALLOCATIONS.get() > before, "the allocator does not count");
}

#[test]
fn threads_share_one_client() {
    in_both_modes(|cache| {
        cache.set("n", "0")?;
        std::thread::scope(|scope| {
            for _ in 0..8 {
                scope.spawn(|| (0..1000).for_each(|_| _ = cache.incr("n", 1).unwrap()));
            }
        });
        assert_eq!(
            (cache.incr("n", 0)?, cache.stats()?.get("incr_hits")),
            (Some(8000), Some(8001))
        );
        Ok(())
    });
}
