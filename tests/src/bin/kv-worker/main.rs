//! A client that does what each line of its input says, and answers with a line.

mod calls;
mod host;
mod loads;
mod mishap;
mod sandbox;
mod stray;

use std::sync::OnceLock;

use libkv_client::{Client, Options};

type Reply = Result<String, Box<dyn std::error::Error>>;

static CLIENT: OnceLock<Client> = OnceLock::new();

fn client() -> &'static Client {
    CLIENT.get().expect("attach comes first")
}

fn ok() -> Reply {
    Ok("ok".into())
}

fn main() {
    let mut line = String::new();
    while std::io::stdin().read_line(&mut line).is_ok_and(|read| read > 0) {
        let reply = obey(&line.split_whitespace().collect::<Vec<_>>());
        println!("{}", reply.unwrap_or_else(|error| format!("error: {error}")));
        line.clear();
    }
}

fn obey(words: &[&str]) -> Reply {
    match *words {
        ["attach", ref how @ ..] => {
            let _ = CLIENT.set(Options::new().guarded(how == ["guarded"]).attach()?);
            ok()
        }
        ["temporary"] => {
            let _ = CLIENT.set(Options::new().temporary(8 << 20)?);
            ok()
        }
        ["await-bookkeeper", ref how @ ..] => {
            kv_tests::wait_until("it answers", || obey(&[&["attach"], how].concat()).is_ok());
            ok()
        }
        ["at", point, mishap, ref command @ ..] => mishap::at(point, mishap, || obey(command)),
        ["host", ref command @ ..] => host::obey(command),
        ["load", ref command @ ..] => loads::obey(command),
        ["stray", ref command @ ..] => stray::obey(command),
        _ => calls::obey(words),
    }
}
