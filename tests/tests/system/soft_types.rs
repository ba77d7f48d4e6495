//! Soft structures give back what they were given, and nothing of another type.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt::Debug;
use std::net::IpAddr;

use kv_tests::Daemon;
use libkv_client::Client;
use libkv_soft::{Error, SoftMap};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

trait Data: Serialize + DeserializeOwned + PartialEq + Clone + Debug + Send + Sync + 'static {}
impl<T: Serialize + DeserializeOwned + PartialEq + Clone + Debug + Send + Sync + 'static> Data
    for T
{
}

fn always<T: Data>(client: &Client, value: &T) -> SoftMap<(), T> {
    let value = value.clone();
    SoftMap::new(client, "map", move |()| Ok(value.clone()))
}

/// It is rebuilt once, whatever was there before, and is then cached.
#[track_caller]
fn check<T: Data>(client: &Client, value: T) {
    let map = always(client, &value);
    assert_eq!([map.get(&()).unwrap(), map.get(&()).unwrap()], [value.clone(), value.clone()]);
    assert_eq!(map.compare_exchange(&(), &value, &value).unwrap(), Ok(()));
    map.set(&(), &value).unwrap();
    assert_eq!((map.get(&()).unwrap(), map.usage().rebuilds), (value, 1));
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind")]
enum Internal {
    Host { address: IpAddr, load: f32 },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", content = "body")]
enum Adjacent {
    Pair(u8, String),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Untagged {
    Number(u64),
    Text(String),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Sparse {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    first: Option<u128>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    second: Option<u128>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Flat {
    id: u32,
    #[serde(flatten)]
    rest: BTreeMap<String, Value>,
}

fn flat(id: u32) -> Flat {
    Flat { id, rest: [("a".into(), json!([null, 1.5]))].into() }
}

#[test]
fn every_kind_of_value_is_cached() {
    let daemon = Daemon::start("-m8");
    let client = &daemon.attach();
    check(client, json!({"a": [1, -2, 0.5, null, true], "b": {"c": u64::MAX}}));
    check(client, Internal::Host { address: [127, 0, 0, 1].into(), load: 0.1 });
    check(client, Adjacent::Pair(1, "one".into()));
    check(client, vec![Untagged::Number(1), Untagged::Text("1".into())]);
    check(client, Sparse { first: None, second: Some(u128::MAX) });
    check(client, flat(1));
    check(client, (Some(None::<u8>), Some(()), i128::MIN, 'é'));
    check(client, (0..50).map(|n| ((n, n), (0..n).collect())).collect::<HashMap<_, HashSet<u8>>>());
    check(client, Value::Null);
    check(client, ());

    let map = always(client, &f64::NAN);
    assert!(map.get(&()).unwrap().is_nan() && map.get(&()).unwrap().is_nan());
    assert_eq!(map.usage().rebuilds, 1);
}

#[test]
fn a_value_that_would_come_back_changed_is_not_cached() {
    let daemon = Daemon::start("-m8");
    let value = Some(Value::Null);
    let map = always(&daemon.attach(), &value);
    map.set(&(), &Some(json!(1))).unwrap();
    map.set(&(), &value).unwrap();
    assert_eq!([map.get(&()).unwrap(), map.get(&()).unwrap()], [value.clone(), value.clone()]);
    assert!(matches!(map.compare_exchange(&(), &value, &value), Err(Error::Encoding(_))));
    assert_eq!(daemon.stat("curr_items"), 0);
}

macro_rules! size {
    ($module:ident: $first:ident, $second:ident: $type:ty) => {
        mod $module {
            #[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
            pub struct Size {
                pub $first: $type,
                pub $second: $type,
            }
        }
    };
}
size!(original: width, height: u32);
size!(copy: width, height: u32);
size!(swapped: height, width: u32);
size!(signed: height, width: i32);

#[test]
fn a_value_of_another_type_is_rebuilt() {
    let daemon = Daemon::start("-m8");
    for client in &[daemon.attach(), daemon.options().guarded(true).attach().unwrap()] {
        // In postcard, each of these can be read as the next.
        check(client, 1u32);
        check(client, 5i32);
        check(client, Vec::<u8>::new());
        check(client, vec![String::from("one")]);
        check(client, original::Size { width: 1, height: 2 });
        let same = always(client, &copy::Size { width: 0, height: 0 });
        assert_eq!(same.get(&()).unwrap(), copy::Size { width: 1, height: 2 });
        check(client, swapped::Size { width: 3, height: 4 });
        check(client, signed::Size { width: 5, height: 6 });
        check(client, Untagged::Number(1));
        check(client, json!(2));
    }
}

#[test]
fn keys_that_postcard_confuses_or_refuses_have_values_of_their_own() {
    let daemon = Daemon::start("-m8");
    let client = daemon.attach();
    let texts = SoftMap::new(&client, "texts", |key: &Value| Ok(key.to_string()));
    for key in [json!(1), json!(true), json!(0), json!(""), json!([1, true]), json!([true, 1])] {
        assert_eq!(texts.get(&key).unwrap(), key.to_string());
    }
    let ids = SoftMap::new(&client, "ids", |key: &Flat| Ok(key.id));
    assert_eq!([1, 2, 1].map(|id| ids.get(&flat(id)).unwrap()), [1, 2, 1]);
    assert_eq!(ids.usage().rebuilds, 2);
}
