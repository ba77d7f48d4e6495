//! Random commands, cut at random points, go to us and to the real memcached.
//!
//! Tokens are compared by the order in which they first appear, and times to the nearest 1000 s.
//! `KV_TEST_SEED` and `KV_TEST_BATCHES` set the seed and the length.

mod binary;
mod expiry;
mod meta;
mod text;

use std::path::PathBuf;

use kv_tests::wire::{Memcached, Wire};
use kv_tests::{Daemon, setting};
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

/// memcached's limit includes its header, so lengths keep clear of it.
const FLAGS: &str = "-I 8k";
const NUMBER_KEY: &str = "cc";
const OVERSIZED_BYTES: usize = 9000;

/// One server, and the cas tokens that it has shown.
struct Side {
    socket: PathBuf,
    tokens: Vec<u64>,
}

impl Side {
    fn ordinal(&mut self, token: u64) -> u64 {
        let known = self.tokens.iter().rposition(|&seen| seen == token);
        known.unwrap_or_else(|| (self.tokens.len(), self.tokens.push(token)).0) as u64
    }
}

/// Both sides roll the same dice, and differ only in their tokens.
struct Dice<'a> {
    rng: SmallRng,
    tokens: &'a [u64],
}

impl Dice<'_> {
    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.rng.random_range(0..choices.len())].clone()
    }

    fn one_in(&mut self, odds: u32) -> bool {
        self.rng.random_ratio(1, odds)
    }

    fn mostly(&mut self, usual: &[&str], rare: &[&str]) -> String {
        let choices = if self.one_in(15) { rare } else { usual };
        self.pick(choices).into()
    }

    fn key(&mut self) -> String {
        if self.one_in(60) { "k".repeat(251) } else { self.good_key() }
    }

    fn good_key(&mut self) -> String {
        self.mostly(&["a", "b", "cc"], &[&"k".repeat(250), "a\tb", "\u{e9}"])
    }

    /// Whether memcached's arithmetic keeps an item's marks depends on timing, so this key gets none.
    fn number_key(&mut self) -> String {
        self.mostly(&[NUMBER_KEY], &[&"k".repeat(251)])
    }

    /// memcached pads a number that gets shorter, so these keep their length.
    fn value(&mut self) -> String {
        let (large, oversized) = ("x".repeat(3000), "x".repeat(OVERSIZED_BYTES));
        self.mostly(
            &["5000", "5000", "text", "", "two\r\nlines"],
            &[&large, &oversized, "-5", "5x"],
        )
    }

    fn short_value(&mut self) -> String {
        self.pick(&["5000", "x", ""]).into()
    }

    fn expiry(&mut self) -> String {
        if self.one_in(100) { "soon".into() } else { self.good_expiry() }
    }

    fn good_expiry(&mut self) -> String {
        let rare = ["-1", "4294967295", "4292375296", "2592000", "2592001", "+5000"];
        self.mostly(&["0", "5000", "9000"], &rare)
    }

    fn token(&mut self) -> u64 {
        let age = self.rng.random_range(0..4);
        let recent = self.tokens.iter().rev().nth(age).copied().unwrap_or(0);
        self.pick(&[recent, recent, recent, recent, 0, u64::MAX])
    }
}

fn compare(
    flags: &str,
    command: fn(&mut Dice<'_>) -> Vec<u8>,
    normalise: fn(&[u8], &mut Side) -> Vec<String>,
) {
    let seed = setting("KV_TEST_SEED", 1);
    let mut rng = SmallRng::seed_from_u64(seed);
    let ours = Daemon::serving(&format!("-m8 {FLAGS} {flags}"));
    let real = Memcached::start(&format!("{FLAGS} -o slab_chunk_max=4096 {flags}"));
    let mut sides = [ours.socket(), real.socket()].map(|socket| Side { socket, tokens: vec![0] });
    let (mut history, mut replies) = (Vec::new(), 0);
    for batch in 0..setting("KV_TEST_BATCHES", 4000) {
        let (dice_seed, commands) = (rng.random(), rng.random_range(1..8));
        let [ours, real] = sides.each_mut().map(|side| {
            let mut dice = Dice { rng: SmallRng::seed_from_u64(dice_seed), tokens: &side.tokens };
            let request: Vec<u8> = (0..commands).flat_map(|_| command(&mut dice)).collect();
            history.push(abridged(&request));
            normalise(&send_in_pieces(&request, side, &mut rng), side)
        });
        let same = ours.iter().zip(&real).take_while(|(ours, real)| ours == real).count();
        let recent = history.iter().skip(1).step_by(2).skip((batch as usize).saturating_sub(3));
        assert!(
            ours == real,
            "seed {seed}, batch {batch}, the last of:\n{}\nfrom reply {same} on:\nours: {:?}\nreal: {:?}",
            recent.cloned().collect::<Vec<_>>().join("\n"),
            &ours[same..],
            &real[same..]
        );
        replies += real.len();
    }
    assert!(replies > 1000, "the servers hardly answered");
    ours.assert_sound();
}

fn send_in_pieces(mut request: &[u8], side: &Side, rng: &mut SmallRng) -> Vec<u8> {
    let mut wire = Wire::to(&side.socket);
    while !request.is_empty() {
        let piece = request.split_off(..rng.random_range(1..=request.len())).unwrap();
        wire.send(piece);
        std::thread::sleep(std::time::Duration::from_micros(20));
    }
    wire.finish()
}

fn abridged(bytes: &[u8]) -> String {
    bytes.escape_ascii().to_string().replace(&"x".repeat(100), "X").replace(&"k".repeat(50), "K")
}

#[test]
fn text() {
    compare("", text::command, text::normalise);
}

#[test]
fn text_and_meta() {
    let command = |dice: &mut Dice<'_>| {
        if dice.one_in(5) { text::command(dice) } else { meta::command(dice) }
    };
    compare("", command, text::normalise);
}

#[test]
fn binary() {
    compare("", binary::command, binary::normalise);
}

#[test]
fn text_without_cas_or_flush() {
    compare("-C -F", text::command, text::normalise);
}
