//! What each opcode means, and which parts its request has.

use kv_store::{Direction, Mode};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Command {
    Get { touches: bool, with_key: bool },
    Touch,
    Store(Mode),
    Delete,
    Count(Direction),
    Flush,
    Stat,
    Version,
    Noop,
    Quit,
}

impl Command {
    /// The command, and whether it is the quiet form.
    pub fn of(opcode: u8) -> Option<(Self, bool)> {
        let get = |touches, with_key| Self::Get { touches, with_key };
        let command = match opcode {
            0x00 | 0x09 => get(false, false),
            0x0c | 0x0d => get(false, true),
            0x1d | 0x1e => get(true, false),
            0x23 | 0x24 => get(true, true),
            0x1c => Self::Touch,
            0x01 | 0x11 => Self::Store(Mode::Set),
            0x02 | 0x12 => Self::Store(Mode::Add),
            0x03 | 0x13 => Self::Store(Mode::Replace),
            0x0e | 0x19 => Self::Store(Mode::Append),
            0x0f | 0x1a => Self::Store(Mode::Prepend),
            0x04 | 0x14 => Self::Delete,
            0x05 | 0x15 => Self::Count(Direction::Up),
            0x06 | 0x16 => Self::Count(Direction::Down),
            0x07 | 0x17 => Self::Quit,
            0x08 | 0x18 => Self::Flush,
            0x0a => Self::Noop,
            0x0b => Self::Version,
            0x10 => Self::Stat,
            _ => return None,
        };
        Some((command, matches!(opcode, 0x09 | 0x0d | 0x11..=0x1a | 0x1e | 0x24)))
    }

    /// Whether a request may have parts of these lengths.
    pub fn fits(self, extras: usize, key: usize, value: usize) -> bool {
        match self {
            Self::Get { touches: false, .. } | Self::Delete => extras == 0 && key > 0 && value == 0,
            Self::Get { touches: true, .. } | Self::Touch => extras == 4 && key > 0,
            Self::Store(Mode::Append | Mode::Prepend) => extras == 0 && key > 0,
            Self::Store(_) => extras == 8 && key > 0,
            Self::Count(_) => extras == 20 && key > 0 && value == 0,
            Self::Flush => matches!(extras, 0 | 4) && key + value == 0,
            Self::Stat => extras == 0,
            Self::Version | Self::Noop | Self::Quit => extras + key + value == 0,
        }
    }
}
