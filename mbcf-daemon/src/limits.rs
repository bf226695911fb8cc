//! The settings that bound what one user, or the network, can make the daemon hold.

use clap::{Args, value_parser};
use mbcf_proto::TaskId;
use toml::Value;

use crate::text;

const MOST_ENTRIES: i64 = mdir::MAX_ENTRIES as i64;

#[derive(Clone, Copy, Debug, Default, Args)]
#[command(next_help_heading = "Limits")]
pub(crate) struct Limits {
    /// The tasks that one user may have attached [default: 2048]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..TaskId::SEATS as i64))]
    max_user_tasks: Option<u32>,

    /// One user's connections to the socket, its tasks' included [default: 3072]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    max_user_connections: Option<u32>,

    /// The regions that one user may have the daemon map [default: 32768]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    max_user_regions: Option<u32>,

    /// The size of those regions together [default: 4T]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    max_user_bytes: Option<u64>,

    /// One user's directory entries on this node [default: 262144]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=MOST_ENTRIES))]
    max_user_entries: Option<u32>,

    /// The memory for other nodes' directory entries; past it, lookups ask them [default: 32M]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    max_directory_cache: Option<u64>,

    /// The daemons and direct lanes that this daemon deals with [default: 65536]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    max_peers: Option<u32>,

    /// The memory for early frames and for operations that have partly arrived [default: 256M]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    max_reassembly: Option<u64>,
}

impl Limits {
    /// Fills in what is not chosen here from `under`.
    pub fn over(self, under: Self) -> Self {
        Self {
            max_user_tasks: self.max_user_tasks.or(under.max_user_tasks),
            max_user_connections: self.max_user_connections.or(under.max_user_connections),
            max_user_regions: self.max_user_regions.or(under.max_user_regions),
            max_user_bytes: self.max_user_bytes.or(under.max_user_bytes),
            max_user_entries: self.max_user_entries.or(under.max_user_entries),
            max_directory_cache: self.max_directory_cache.or(under.max_directory_cache),
            max_peers: self.max_peers.or(under.max_peers),
            max_reassembly: self.max_reassembly.or(under.max_reassembly),
        }
    }

    /// The keys of the config file, with the values of those that were chosen.
    pub fn lines(&self) -> [(&'static str, Option<Value>); 8] {
        let count = |count: Option<u32>| count.map(Value::from);
        let size = |size: Option<u64>| size.map(|size| size.cast_signed().into());
        [
            ("max-user-tasks", count(self.max_user_tasks)),
            ("max-user-connections", count(self.max_user_connections)),
            ("max-user-regions", count(self.max_user_regions)),
            ("max-user-bytes", size(self.max_user_bytes)),
            ("max-user-entries", count(self.max_user_entries)),
            ("max-directory-cache", size(self.max_directory_cache)),
            ("max-peers", count(self.max_peers)),
            ("max-reassembly", size(self.max_reassembly)),
        ]
    }

    /// In the order of [`crate::quota::Resource`].
    pub fn of_user(&self) -> [u64; 4] {
        [
            self.max_user_connections.unwrap_or(3072).into(),
            self.max_user_tasks.unwrap_or(2048).into(),
            self.max_user_regions.unwrap_or(32 * 1024).into(),
            self.max_user_bytes.unwrap_or(4 << 40),
        ]
    }

    pub fn entries_of_user(&self) -> usize {
        self.max_user_entries.unwrap_or(256 * 1024) as usize
    }

    pub fn directory_cache(&self) -> usize {
        (self.max_directory_cache).map_or(mdir::CACHE_BYTES, |size| size as usize)
    }

    pub fn of_engine(&self) -> mbcf_engine::Limits {
        let usual = mbcf_engine::Limits::default();
        let fit = |size| usize::try_from(size).unwrap_or(usize::MAX);
        mbcf_engine::Limits {
            peers: self.max_peers.map_or(usual.peers, |peers| peers as usize),
            reassembly: self.max_reassembly.map_or(usual.reassembly, fit),
        }
    }
}

fn size(text: &str) -> Result<u64, &'static str> {
    match text::size(text)? {
        size @ 0x10_0000..=0x4000_0000_0000 => Ok(size),
        _ => Err("give a size from 1M to 64T"),
    }
}
