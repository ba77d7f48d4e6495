//! Soft structures share their values with those of the release, which are plain postcard.

use kv_tests::Daemon;
use libkv_client::Client;
use libkv_soft::SoftMap;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

/// The key 7 of the map "map".
const KEY: &[u8] = b"soft:\x03map\x07";

/// As the release reads it. `None` is its `Error::Encoding`.
fn read_as_released<T: DeserializeOwned>(client: &Client) -> Option<T> {
    let bytes = client.get(KEY).unwrap().unwrap().value;
    let (value, rest) = postcard::take_from_bytes(&bytes).ok()?;
    rest.is_empty().then_some(value)
}

#[test]
fn values_pass_both_ways() {
    let daemon = Daemon::start("-m8");
    let client = daemon.attach();
    let map = SoftMap::new(&client, "map", |_: &u64| Ok((1u32, String::from("rebuilt"))));
    client.set(KEY, b"\xac\x02\x03old").unwrap();
    assert_eq!(map.get(&7).unwrap(), (300, "old".into()));
    map.compare_exchange(&7, &(300, "old".into()), &(2, "new".into())).unwrap().unwrap();
    assert_eq!(read_as_released(&client), Some((2u32, String::from("new"))));
    client.delete(KEY).unwrap();
    assert_eq!(Some(map.get(&7).unwrap()), read_as_released(&client));
}

#[test]
fn what_postcard_cannot_hold_is_rebuilt_and_then_refused_by_the_release() {
    let daemon = Daemon::start("-m8");
    let client = daemon.attach();
    let map = SoftMap::new(&client, "map", |_: &u64| Ok(json!(1)));
    client.set(KEY, postcard::to_allocvec(&json!(2)).unwrap()).unwrap();
    assert_eq!(map.get(&7).unwrap(), 1);
    assert_eq!(read_as_released::<Value>(&client), None);
    assert_eq!(read_as_released::<u64>(&client), None);
    assert_eq!(read_as_released::<Vec<u8>>(&client), None);
}

/// If these change, programs of two versions keep replacing each other's values.
#[test]
fn fingerprints_stay() {
    let daemon = Daemon::start("-m8");
    let client = daemon.attach();
    let flags = || client.get(KEY).unwrap().unwrap().meta.flags;
    SoftMap::new(&client, "map", |_: &u64| Ok((1u32, Some(-1i8), 0.5f32))).get(&7).unwrap();
    let plain = flags();
    SoftMap::new(&client, "map", |_: &u64| Ok(json!({"a": [null, "b"]}))).get(&7).unwrap();
    assert_eq!([plain, flags()], [2_417_539_605, 1_877_287_934]);
}
