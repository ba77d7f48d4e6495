//! Many calls at a time.

use kv_tests::ledger::Ledger;
use kv_tests::{history, pattern};
use libkv_client::{Error, Expiry};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::{Reply, client, mishap, ok};

pub fn obey(words: &[&str]) -> Reply {
    let client = client();
    let seeded = |seed: &str| seed.parse().map(SmallRng::seed_from_u64);
    match *words {
        ["incr", key, times] => {
            (0..times.parse()?).try_for_each(|_| client.incr(key, 1).map(drop))?
        }
        ["cas", key, times] => {
            for _ in 0..times.parse()? {
                while let Some(old) = client.get(key)? {
                    let number: u64 = std::str::from_utf8(&old.value)?.parse()?;
                    if client.cas(key, (number + 1).to_string(), old.meta.cas)?.is_stored() {
                        break;
                    }
                }
            }
        }
        ["fill", seed, keys, largest, times] => {
            let (mut rng, keys, largest) = (seeded(seed)?, keys.parse()?, largest.parse()?);
            let value = pattern(0, largest);
            for _ in 0..times.parse::<u64>()? {
                let key = format!("fill:{seed}:{}", rng.random_range(0..keys) as u64);
                client.set(key, &value[..rng.random_range(0..=largest)])?;
            }
        }
        ["ledger", path, writer, seed, steps] => {
            let (ledger, writer, mut rng) =
                (Ledger::open(path.as_ref()), writer.parse()?, seeded(seed)?);
            let steps = (0..steps.parse::<u64>()?).take_while(|_| !mishap::has_happened());
            steps.for_each(|_| ledger.step(client, writer, &mut rng));
        }
        ["verify", path] => Ledger::open(path.as_ref()).verify_all(client),
        ["come-and-go", keys] => {
            let mut keys = (0..keys.parse()?).map(u32::to_le_bytes);
            keys.clone().try_for_each(|key| client.set(key, ""))?;
            keys.try_for_each(|key| client.delete(key).map(drop))?;
        }
        ["watch", path] => loop {
            Ledger::open(path.as_ref()).verify_all(client);
        },
        ["history", seed, calls] => {
            let events =
                history::record(client, calls.parse()?, mishap::has_happened, &mut seeded(seed)?)?;
            return Ok(serde_json::to_string(&events)?);
        }
        ["everything", seed, calls] => every_call(&mut seeded(seed)?, calls.parse()?)?,
        ["without-system-calls", calls] => without_system_calls(calls.parse()?)?,
        _ => panic!("no such command: {words:?}"),
    }
    ok()
}

/// On a damaged heap any call may fail, but none may panic.
fn every_call(rng: &mut impl Rng, calls: usize) -> Result<(), Error> {
    let (client, value) = (client(), pattern(0, 20_000));
    for _ in 0..calls {
        let key = format!("ledger:{}", rng.random_range(0..4096));
        let longest = if rng.random_ratio(1, 10) { value.len() } else { 500 };
        let value = &value[..rng.random_range(0..longest)];
        let result = match rng.random_range(0..2000) {
            0 => client.stats().map(drop),
            1 => client.keys().try_for_each(|key| key.map(drop)),
            dice => match dice % 8 {
                0 | 1 => client.set(key, value),
                2 => client.append(key, value).map(drop),
                3 => client.incr(key, 1).map(drop),
                4 => client.delete(key).map(drop),
                5 => client.get_and_touch(key, Expiry::In(dice)).map(drop),
                _ => client.get(key).map(drop),
            },
        };
        if let Err(Error::Internal) = result {
            return result;
        }
    }
    Ok(())
}

/// In strict mode the kernel kills us for any system call but read, write and exit.
fn without_system_calls(calls: u32) -> Result<(), Error> {
    let (client, mut value) = (client(), [7; 128]);
    let mut round = |number: u32| {
        let key = (number % 5000).to_le_bytes();
        client.set(key, value)?;
        client.get_into(key, &mut value).map(|meta| assert!(meta.is_some()))
    };
    (0..5000).try_for_each(&mut round)?;
    // SAFETY: the arguments are plain numbers.
    assert_eq!(unsafe { libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_STRICT) }, 0);
    (0..calls).try_for_each(round)
}
