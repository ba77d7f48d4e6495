//! Reading the replicas. Nothing here changes a file.

use std::io::ErrorKind;
use std::path::PathBuf;

use tracing::warn;

use crate::digest::{self, Digest, Segment, Unreadable};
use crate::folder::in_replica;
use crate::segment::{self, HEADER_BYTES};
use crate::{Error, Folder};

/// The newest digest, with its folder.
pub(crate) fn newest_digest(
    replicas: &[Box<dyn Folder>],
    pool: &str,
) -> Result<Option<(Digest, PathBuf)>, Error> {
    let (mut newest, mut lost) = (None::<(Digest, PathBuf)>, Vec::new());
    for replica in replicas {
        let (folder, path) = (replica.path().to_owned(), replica.path().join(digest::NAME));
        let files = in_replica(&**replica, "", replica.list())?;
        let with_frames = files.iter().filter(|(_, len)| *len > HEADER_BYTES as u64);
        let last_segment = with_frames.filter_map(|(name, _)| segment::number_of(name)).max();
        let fault = match (replica.read(digest::NAME).map(|bytes| Digest::decode(&bytes)), &newest)
        {
            (Ok(Ok(digest)), _) if digest.pool != pool => {
                return Err(Error::OtherPool(folder, digest.pool));
            }
            (Ok(Ok(digest)), Some((other, its_folder))) if digest.seed != other.seed => {
                return Err(Error::Unrelated(its_folder.clone(), folder));
            }
            (Ok(Ok(digest)), _) => {
                if newest.as_ref().is_none_or(|(other, _)| digest.generation > other.generation) {
                    newest = Some((digest, folder));
                }
                continue;
            }
            (Ok(Err(Unreadable::Newer(version))), _) => return Err(Error::Newer(path, version)),
            (Ok(Err(Unreadable::Foreign)), _) if last_segment.is_none() => {
                return Err(Error::Foreign(path));
            }
            (Err(error), _) if error.kind() == ErrorKind::NotFound && last_segment.is_none() => {
                continue;
            }
            (Ok(Err(_)), _) => format!("{path:?} fails its checksum"),
            (Err(error), _) => format!("{path:?} cannot be read: {error}"),
        };
        lost.push((fault, last_segment));
    }
    // Another replica's digest will do, unless that replica is behind.
    let covered = newest.as_ref().and_then(|(digest, _)| Some(digest.segments.last()?.number));
    if lost.iter().any(|&(_, last_segment)| newest.is_none() || last_segment > covered) {
        return Err(Error::Damaged(lost.into_iter().map(|(fault, _)| fault).collect()));
    }
    for (fault, _) in &lost {
        warn!("{fault}; using another replica's");
    }
    Ok(newest)
}

pub(crate) struct Finding {
    pub sound_bytes: usize,
    /// Of what comes after them.
    pub description: String,
}

/// One replica's copy of a segment, and how much of it is sound.
pub(crate) fn read_copy(replica: &dyn Folder, listed: &Segment) -> (Vec<u8>, Finding) {
    let path = replica.path().join(listed.file_name());
    let (file, sound_bytes, fault) = match replica.read(&listed.file_name()) {
        Err(error) => (Vec::new(), 0, format!("cannot be read: {error}")),
        Ok(file) => match listed.sound_bytes(&file) {
            end if end == file.len() => (file, end, format!("ends early, at byte {end}")),
            0 => (file, 0, "has a wrong header, at byte 0".into()),
            end => (file, end, format!("has a bad frame at byte {end}")),
        },
    };
    (file, Finding { sound_bytes, description: format!("{path:?} {fault}") })
}
