use super::{Dice, NUMBER_KEY, text};

pub fn command(dice: &mut Dice<'_>) -> Vec<u8> {
    let name = dice.pick(&["mg", "mg", "mg", "ms", "ms", "md", "ma"]);
    if dice.one_in(40) {
        let lines =
            ["mn", "mn x", "mg", "ms", "md", "ma", "me", "me none", "ms a", "ms a x", "mz a"];
        return format!("{}\r\n", dice.pick(&lines)).into();
    }
    let usual = match name {
        "mg" => "c c f k l O q s t t u v v N R T",
        "ms" => "c c C F I k O q T M",
        "md" => "C I I k O q T",
        // No T: memcached forgets it whenever it cannot count in place.
        _ => "C N J J D M q t c v v k O",
    };
    let is_base64 = dice.one_in(8);
    let key = match (name, is_base64) {
        ("ma", true) => "Y2M=".into(),
        ("ma", false) => dice.number_key(),
        (_, true) => dice.mostly(&["AA0K/w==", "IHg="], &["!!!!", "abc"]),
        ("ms", false) => dice.good_key(),
        (_, false) => dice.key(),
    };
    let avoided = match name {
        "ma" => "",
        _ if key == NUMBER_KEY => "INR",
        // memcached returns the keys of its stubs unencoded.
        "mg" if is_base64 => "k",
        _ => "",
    };
    let mut letters: Vec<&str> = Vec::new();
    for _ in 0..dice.pick(&[0, 1, 2, 3, 4, 6]) {
        let letter = dice.pick(&usual.split(' ').collect::<Vec<_>>());
        if !avoided.contains(letter) && (!letters.contains(&letter) || dice.one_in(20)) {
            letters.push(letter);
        }
    }
    let mut flags: String =
        letters.iter().map(|letter| format!(" {}", flag(dice, name, letter))).collect();
    if flags.contains(" N") && name == "ma" && !flags.contains(" J") {
        flags += " J5000";
    }
    // After too many flags, 1.6.18 takes a value for commands.
    let too_many = " P".repeat(if name == "ms" { 0 } else { 19 });
    flags += &dice.mostly(&[""], &[" Z", " Phint", " Lpath", " \u{e9}", &too_many]);
    if is_base64 {
        flags += " b";
    }
    if name != "ms" {
        return format!("{name} {key}{flags}\r\n").into();
    }
    let value = if flags.contains("MA") || flags.contains("MP") {
        dice.short_value()
    } else {
        dice.value()
    };
    text::with_data(dice, format!("ms {key} {}{flags}\r\n", value.len()), &value)
}

fn flag(dice: &mut Dice<'_>, command: &str, letter: &str) -> String {
    let token = match (letter, command) {
        ("O", _) => dice.mostly(&["1", "opaque"], &["", &"o".repeat(31)]),
        ("T", "ms" | "md") => dice.expiry(),
        ("T" | "N", _) => dice.mostly(&["0", "5000", "9000"], &["x", ""]),
        ("R", _) => dice.mostly(&["3000", "7000", "20000"], &["x", "0"]),
        // Only tokens of one key are in the same order on both sides.
        ("C", "ms") => dice.pick(&["0", "1", "x", "18446744073709551615"]).into(),
        ("C", _) => dice.token().to_string(),
        ("F", _) => dice.mostly(&["0", "4294967295"], &["x", ""]),
        ("J", _) => dice.mostly(&["5000"], &["x", "-1"]),
        ("D", _) => dice.mostly(&["0", "2"], &["x", "-1"]),
        ("M", "ms") => dice.mostly(&["S", "E", "R", "A", "P"], &["", "X", "SS", "s"]),
        ("M", _) => dice.mostly(&["I", "+", "D", "-"], &["", "X", "II"]),
        _ => String::new(),
    };
    format!("{letter}{token}")
}
