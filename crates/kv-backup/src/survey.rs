//! Finding out what one replica holds. Nothing here changes a file.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::PathBuf;

use crate::digest::{self, Digest, Segment, Unreadable};
use crate::folder::in_replica;
use crate::history::{self, History};
use crate::segment::{self, HEADER_BYTES};
use crate::{Error, Folder};

#[derive(Clone)]
pub(crate) struct Survey {
    pub location: PathBuf,
    /// The length of each segment file, by its number.
    pub files: BTreeMap<u64, u64>,
    /// Whether libkv has used the folder before, so that it is no bare mount point.
    pub is_known: bool,
    pub digest: Option<Digest>,
    /// What is wrong with the digest, if there are segments with frames but no digest to go by.
    pub fault: Option<String>,
    pub history: History,
    pub head: Option<Head>,
}

/// The last segment.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Head {
    /// Up to its last sound frame, or as far as it was once synced.
    pub end: Segment,
    /// Where the last change ends. What follows only marks a sync, or begins a segment.
    pub last_change: Option<Segment>,
    /// Every replica that was in step has reached this position.
    pub settled: u64,
    /// Of the last frame, or zero.
    pub second: u32,
    pub shape: Shape,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shape {
    Whole,
    /// It ends inside a frame.
    Torn,
    /// It is missing, or not even its header is sound.
    Lost,
}

impl Survey {
    pub fn of(folder: &mut dyn Folder, pool: &str) -> Result<Self, Error> {
        folder.open()?;
        let (location, path) = (folder.path().to_owned(), folder.path().join(digest::NAME));
        let names = in_replica(folder, "", folder.list())?;
        let numbered =
            names.iter().filter_map(|(name, len)| Some((segment::number_of(name)?, *len)));
        let files = BTreeMap::from_iter(numbered);
        let last_with_frames =
            files.iter().rfind(|&(_, &len)| len > HEADER_BYTES as u64).map(|(&number, _)| number);
        let (digest, fault) = match folder.read(digest::NAME).map(|bytes| Digest::decode(&bytes)) {
            Ok(Ok(digest)) if digest.pool != pool => {
                return Err(Error::OtherPool(location, digest.pool));
            }
            Ok(Ok(digest)) => (Some(digest), None),
            Ok(Err(Unreadable::Newer(version))) => return Err(Error::Newer(path, version)),
            Ok(Err(Unreadable::Foreign)) if last_with_frames.is_none() => {
                return Err(Error::Foreign(path));
            }
            Ok(Err(_)) => (None, Some(format!("{path:?} fails its checksum"))),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                (None, last_with_frames.map(|_| format!("{path:?} is missing")))
            }
            Err(error) if is_lost(&error) => {
                (None, Some(format!("{path:?} cannot be read: {error}")))
            }
            Err(cause) => return Err(Error::Io { path, cause }),
        };
        let mut history = read_if_there(folder, history::NAME)?
            .and_then(|bytes| History::decode(&bytes))
            .unwrap_or_default();
        let head = match (digest.as_ref().map(|digest| &digest.segments[..]), last_with_frames) {
            (Some([earlier @ .., last]), _) => {
                let file = read_if_there(folder, &last.file_name())?.unwrap_or_default();
                Some(Head::of(*last, earlier.last().copied(), &file))
            }
            (None, Some(number)) => {
                let file = read_if_there(folder, &segment::file_name(number))?.unwrap_or_default();
                Some(Head::of(Segment::named_by(number, &file), None, &file))
            }
            _ => None,
        };
        head.inspect(|head| history.end_with(&head.end));
        let is_ours = |name: &str| {
            [digest::NAME, history::NAME, "reserve"].contains(&name)
                || name.starts_with("set-aside-")
        };
        let is_known = !files.is_empty() || names.iter().any(|(name, _)| is_ours(name));
        Ok(Self { location, files, is_known, digest, fault, history, head })
    }

    /// Of two replicas of one history, the one with the higher value is the newer.
    pub fn recency(&self) -> (Option<u64>, Option<u64>) {
        let position = self.head.map(|head| head.end.position());
        (position, self.digest.as_ref().map(|digest| digest.generation))
    }

    pub fn is_empty(&self) -> bool {
        self.digest.is_none() && self.fault.is_none()
    }

    /// Whether its own digest lists the segment as sealed at this length, and the file is that long.
    pub fn holds(&self, segment: &Segment) -> bool {
        let listed = self.digest.as_ref().and_then(|digest| digest.segments.split_last());
        listed.is_some_and(|(_, sealed)| sealed.contains(segment)) && self.has_file_for(segment)
    }

    pub fn has_file_for(&self, segment: &Segment) -> bool {
        self.files.get(&segment.number).is_some_and(|&len| len >= segment.bytes)
    }
}

/// Whether the file is gone, or its folder knows that part of it is. Trying again will not help.
fn is_lost(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::InvalidData)
}

fn read_if_there(folder: &dyn Folder, name: &str) -> Result<Option<Vec<u8>>, Error> {
    match folder.read(name) {
        Err(error) if is_lost(&error) => Ok(None),
        result => in_replica(folder, name, result).map(Some),
    }
}

impl Head {
    fn of(listed: Segment, previous: Option<Segment>, file: &[u8]) -> Self {
        let sound = listed.sound_bytes(file);
        let once_synced = listed.once_synced(file, sound);
        let at = |bytes: usize| Segment { bytes: bytes as u64, ..listed };
        let last = listed.frames(&file[..sound], false).last();
        let change_end = match &last {
            Some(frame) if frame.marks_a_sync() => frame.synced,
            _ => sound,
        }
        .max(once_synced);
        Self {
            end: at(sound.max(once_synced)),
            last_change: if change_end > HEADER_BYTES { Some(at(change_end)) } else { previous },
            settled: last
                .as_ref()
                .map_or(previous, |frame| Some(at(frame.synced)))
                .map_or(0, |segment| segment.position()),
            second: last.map_or(0, |frame| frame.moment.second),
            shape: match sound {
                0 => Shape::Lost,
                _ if sound == file.len() => Shape::Whole,
                _ => Shape::Torn,
            },
        }
    }
}

/// The first `segment.bytes` of its file. If they are not all sound, the error is `Damaged`.
pub(crate) fn read_sound(folder: &dyn Folder, segment: &Segment) -> Result<Vec<u8>, Error> {
    let (name, len) = (segment.file_name(), segment.bytes as usize);
    let fault = match folder.read(&name) {
        // That a server does not answer says nothing about its files.
        Err(cause) if folder.is_remote() && !is_lost(&cause) => {
            return in_replica(folder, &name, Err(cause));
        }
        Err(error) => format!("cannot be read: {error}"),
        Ok(mut file) => match segment.sound_bytes(&file) {
            end if end >= len => {
                file.truncate(len);
                return Ok(file);
            }
            end if end == file.len() => format!("ends early, at byte {end}"),
            0 => "has a wrong header, at byte 0".into(),
            end => format!("has a bad frame at byte {end}"),
        },
    };
    // Or a folder that has been swapped would count as damage.
    in_replica(folder, "", folder.ensure_undisturbed())?;
    Err(Error::Damaged(vec![format!("{:?} {fault}", folder.path().join(name))]))
}
