use super::{Dice, Side, abridged};

pub fn command(dice: &mut Dice<'_>) -> Vec<u8> {
    let expiry: u32 = dice.pick(&[0, 0, 0, 5000, 5000, 2_592_000, 2_592_001, u32::MAX]);
    let (mut key, mut extras, mut value) = (dice.key(), Vec::new(), String::new());
    let opcode: u8 = match dice.pick(&[0, 0, 0, 1, 1, 2, 3, 4, 5, 6]) {
        0 => {
            extras = [dice.pick(&[0, 7, u32::MAX]), expiry].map(u32::to_be_bytes).concat();
            value = dice.value();
            dice.pick(&[0x01, 0x01, 0x11, 0x02, 0x12, 0x03, 0x13])
        }
        1 => dice.pick(&[0x00, 0x09, 0x0c, 0x0d]),
        2 => {
            value = dice.short_value();
            dice.pick(&[0x0e, 0x0f, 0x19, 0x1a])
        }
        3 => {
            let mut delta = dice.pick(&[0, 1, 2]);
            if dice.one_in(3) {
                (key, delta) = ("a counter\r\n".into(), dice.pick(&[1, 1 << 63, u64::MAX]));
            }
            extras =
                [&[delta, 5000].map(u64::to_be_bytes).concat()[..], &expiry.to_be_bytes()].concat();
            dice.pick(&[0x05, 0x06, 0x15, 0x16])
        }
        4 => {
            extras = expiry.to_be_bytes().into();
            dice.pick(&[0x1c, 0x1d, 0x1e, 0x23, 0x24])
        }
        5 => dice.pick(&[0x04, 0x14]),
        _ => {
            let (opcode, argument) = dice.pick(OTHERS);
            key = argument.into();
            opcode
        }
    };
    match dice.pick(&(0..150).collect::<Vec<_>>()) {
        // memcached loses its place after a body that it does not read.
        _ if opcode > 0x1a || opcode == 0x10 => {}
        0 => extras.push(0),
        1 => key.clear(),
        2 => value.push('!'),
        _ => {}
    }
    let body = [&extras, key.as_bytes(), value.as_bytes()].concat();
    let cas = if dice.one_in(3) { dice.token() } else { 0 };
    let parts: [&[u8]; 7] = [
        &[0x80, opcode],
        &(key.len() as u16).to_be_bytes(),
        &[extras.len() as u8, 0, 0, 0],
        &(body.len() as u32).to_be_bytes(),
        &[1, 2, 3, dice.pick(&[4, 5])],
        &cas.to_be_bytes(),
        &body,
    ];
    parts.concat()
}

#[rustfmt::skip]
const OTHERS: &[(u8, &str)] = &[
    (0x0a, ""), (0x0a, ""), (0x08, ""), (0x18, ""), (0x07, ""), (0x17, ""),
    (0x10, "reset"), (0x10, "bogus"), (0x10, "sizes"), (0x1b, ""), (0x20, ""), (0xf0, ""),
];

pub fn normalise(mut replies: &[u8], side: &mut Side) -> Vec<String> {
    let mut packets = Vec::new();
    while let Some(header) = replies.split_off(..24) {
        let body_len = u32::from_be_bytes(header[8..12].try_into().unwrap()) as usize;
        let token = side.ordinal(u64::from_be_bytes(header[16..].try_into().unwrap()));
        let body = abridged(replies.split_off(..body_len).unwrap());
        packets.push(format!("{:x?} cas {token} {body}", &header[..16]).replace(", ", " "));
    }
    assert_eq!(replies, b"");
    packets
}
