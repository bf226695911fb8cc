//! The settings that bound what one user, or the network, can make the daemon hold.

use clap::{Args, value_parser};
use mbcf_proto::TaskId;
use serde::Serialize;

use crate::text;

const MOST_ENTRIES: i64 = mdir::MAX_ENTRIES as i64;

#[derive(Clone, Copy, Debug, Args, Serialize)]
#[command(next_help_heading = "Limits")]
#[serde(rename_all = "kebab-case")]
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
