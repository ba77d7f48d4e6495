//! Who takes part.

use anyhow::Result;
use clap::ValueEnum;
use libkv_client::Gate;
use tempfile::TempDir;

use super::Case;
use crate::cpus::Pinned;
use crate::peers::{self, Cache, Floor, Lmdb, Memcached};
use crate::server::{Bookkeeper, scratch_dir};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Kind {
    #[value(skip)]
    Libkv,
    /// libkv without the gate
    Ungated,
    /// libkv with a gate for writes only
    GatedWrites,
    /// libkv, verifying every checksum
    Verifying,
    /// libkv in guarded mode
    Guarded,
    /// libkv through libmemcached's calls
    DropIn,
    /// On the client's core, which is its best case
    Memcached,
    /// On any core
    MemcachedFree,
    Lmdb,
    Segcache,
    QuickCache,
    /// A bare table in shared memory
    Floor,
}

impl Kind {
    pub fn name(self) -> String {
        self.to_possible_value().map_or("libkv".into(), |value| value.get_name().into())
    }

    /// Whether it shares libkv's heap.
    pub fn is_libkv(self) -> bool {
        matches!(
            self,
            Self::Libkv
                | Self::Ungated
                | Self::GatedWrites
                | Self::Verifying
                | Self::Guarded
                | Self::DropIn
        )
    }

    /// A call to another process takes so much longer that it gets this fraction of the calls.
    pub fn share_of_calls(self, writes: bool) -> usize {
        match self {
            Self::Memcached | Self::MemcachedFree => 100,
            Self::Guarded if writes => 10,
            _ => 1,
        }
    }
}

/// The servers that the contenders need.
pub struct Field {
    pub bookkeeper: Bookkeeper,
    dir: TempDir,
    case: Case,
}

impl Field {
    pub fn new(case: Case) -> Result<Self> {
        let dir = scratch_dir()?;
        let bookkeeper = Bookkeeper::start(
            case.heap_mib(),
            &[&format!("-s{}", dir.path().join("socket").display())],
        )?;
        Ok(Self { bookkeeper, dir, case })
    }

    pub fn enter(&self, kind: Kind) -> Result<Box<dyn Cache>> {
        let (options, case, socket) =
            (self.bookkeeper.options(), self.case, self.dir.path().join("socket"));
        let (keys, peer_mib) = (case.keys + super::COUNTERS, case.heap_mib().max(64));
        Ok(match kind {
            Kind::Libkv => Box::new(options.attach()?),
            Kind::Ungated => Box::new(options.gate(Gate::Off).attach()?),
            Kind::GatedWrites => Box::new(options.gate(Gate::Writes).attach()?),
            Kind::Verifying => Box::new(options.verify_reads(true).attach()?),
            Kind::Guarded => Box::new(options.guarded(true).attach()?),
            Kind::DropIn => {
                Box::new(Memcached::at(&socket).and_then(|_system| Memcached::drop_in(&socket))?)
            }
            Kind::Memcached => {
                Box::new(Pinned::to_first_cpu().and_then(|_pinned| Memcached::start(peer_mib))?)
            }
            Kind::MemcachedFree => Box::new(Memcached::start(peer_mib)?),
            Kind::Lmdb => Box::new(Lmdb::open(self.dir.path())?),
            Kind::Segcache => Box::new(peers::segcache(keys, case.heap_mib())?),
            Kind::QuickCache => Box::new(peers::quick_cache(keys)),
            Kind::Floor => Box::new(Floor::new(keys, case.value_bytes)?),
        })
    }
}
