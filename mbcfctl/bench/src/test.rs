//! The tests, and what a run of one is asked to do.

use std::fmt;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use mbcf_user::MAX_RECORD;
use mbcf_user::dir::{MAX_CONTENTS, Name};
use serde::{Deserialize, Serialize};

use super::timing::LONGEST;

pub const WORD: usize = 8;
pub const MIB: usize = 1 << 20;
/// Beyond any cache, and each end still exports only twice this.
const LARGEST: usize = 256 * MIB;
/// Within a daemon's default max-user-entries.
const MOST_ENTRIES: u32 = 200_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Test {
    /// WRITE_F ping-pong, halved
    WriteLat,
    /// READ round trips
    ReadLat,
    /// FETCH_ADD round trips
    FaddLat,
    /// FIFO ping-pong, halved
    FifoLat,
    /// Active messages to a handler that echoes them, halved
    CallLat,
    /// MDIR_QUERY of entries in this node's cache
    QueryLat,
    /// MDIR_GET of entries whose owner is known
    GetLat,
    /// Small WRITEs, posted one by one
    WriteRate,
    /// Large WRITEs, a few in flight
    WriteBw,
    /// Large READs, a few in flight
    ReadBw,
    /// As write-bw, with LOGICALop XOR
    LogicalBw,
    /// As write-bw, with ZBUF_PACK24
    ZbufBw,
}

impl Test {
    pub fn default_size(self) -> usize {
        match self {
            Self::WriteBw | Self::ReadBw | Self::LogicalBw | Self::ZbufBw => MIB,
            _ => WORD,
        }
    }

    pub fn uses_directory(self) -> bool {
        matches!(self, Self::QueryLat | Self::GetLat)
    }

    /// Whether the server's task must answer each operation itself.
    pub fn is_ping_pong(self) -> bool {
        matches!(self, Self::WriteLat | Self::FifoLat | Self::CallLat)
    }
}

impl fmt::Display for Test {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&spelling(self))
    }
}

/// What the server's task does during a test that needs nothing from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
pub enum Target {
    /// It sleeps outside the library
    Asleep,
    /// It computes, outside the library
    Computing,
    /// It waits in the library, where a direct lane polls
    Waiting,
}

/// One run of a test.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Plan {
    pub test: Test,
    pub size: usize,
    pub entries: u32,
    pub target: Target,
    pub duration: Duration,
    /// Makes the data of this run unlike that of any other.
    pub seed: u64,
}

impl Plan {
    /// The key of one of the run's entries, or the name of its handler.
    pub fn entry(&self, index: u32) -> Name {
        [
            &b"bench/"[..],
            &self.seed.to_le_bytes(),
            &index.to_le_bytes(),
        ]
        .concat()[..]
            .into()
    }

    /// Both ends check it, as the server allocates what a stranger asks for.
    pub fn check(&self) -> Result<()> {
        let Self { test, size, .. } = *self;
        let (step, most) = match test {
            Test::FaddLat => (WORD, WORD),
            Test::FifoLat => (1, MAX_RECORD),
            Test::CallLat => (1, mbcf_active::MAX_WHOLE),
            Test::QueryLat | Test::GetLat => (1, MAX_CONTENTS),
            Test::ZbufBw => (WORD, LARGEST),
            _ => (1, LARGEST),
        };
        let cure = match step {
            1 => format!("1 to {most}"),
            _ if step == most => most.to_string(),
            _ => format!("a multiple of {step}, up to {most}"),
        };
        ensure!(
            (step..=most).contains(&size) && size.is_multiple_of(step),
            "{test} cannot move {size} bytes at a time; give --size {cure}"
        );
        ensure!(
            self.target == Target::Asleep || !test.is_ping_pong(),
            "in {test} the server must answer each message; leave out --target"
        );
        let most = if test.uses_directory() {
            MOST_ENTRIES.min((LARGEST / size) as u32)
        } else {
            1
        };
        ensure!(
            (1..=most).contains(&self.entries),
            "{test} cannot use {} entries; give --entries 1 to {most}",
            self.entries
        );
        ensure!(self.duration <= LONGEST, "a test lasts {LONGEST:?} at most");
        Ok(())
    }
}

/// How an option's value is written on the command line.
pub fn spelling(value: &impl ValueEnum) -> String {
    let value = value.to_possible_value().expect("no value is skipped");
    value.get_name().to_owned()
}
