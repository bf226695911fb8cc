//! What a launcher has said in the environment.

use std::env;
use std::ffi::OsString;
use std::ops::RangeInclusive;
use std::time::Duration;

use crate::dir::Refusal;
use crate::{Error, Result};

/// The environment variable that holds a process's rank.
pub const RANK_VARIABLE: &str = "MBCF_RANK";

/// The one that holds the number of ranks.
pub const SIZE_VARIABLE: &str = "MBCF_SIZE";

/// The one that holds the text from which the job's key is made.
pub const SECRET_VARIABLE: &str = "MBCF_JOB_SECRET";

/// The most ranks in a job.
pub const MAX_RANKS: usize = 1 << 16;

const TIMEOUT_VARIABLE: &str = "MBCF_JOIN_TIMEOUT";
/// Time for a launcher to log in to many hosts, and for a large program to load from a shared disk.
const DEFAULT_TIMEOUT_SECONDS: usize = 120;

struct Launcher {
    rank: &'static str,
    /// `None` if it sets none, so that its ranks can be named but cannot form a job.
    size: Option<&'static str>,
    /// Variables that are the same in all ranks, and together differ from those of other jobs.
    marks: &'static [&'static str],
}

/// The first that has set its size counts. Slurm's comes last, since the others may run
/// inside one of its allocations, and its size is one that only `srun` sets.
const LAUNCHERS: [Launcher; 5] = [
    Launcher {
        rank: RANK_VARIABLE,
        size: Some(SIZE_VARIABLE),
        marks: &[],
    },
    Launcher {
        rank: "OMPI_COMM_WORLD_RANK",
        size: Some("OMPI_COMM_WORLD_SIZE"),
        marks: &["PMIX_NAMESPACE", "OMPI_MCA_orte_precondition_transports"],
    },
    Launcher {
        rank: "PMI_RANK",
        size: Some("PMI_SIZE"),
        marks: SLURM_MARKS,
    },
    Launcher {
        rank: "PMIX_RANK",
        size: None,
        marks: &[],
    },
    Launcher {
        rank: "SLURM_PROCID",
        size: Some("SLURM_STEP_NUM_TASKS"),
        marks: SLURM_MARKS,
    },
];
const SLURM_MARKS: &[&str] = &["SLURM_CLUSTER_NAME", "SLURM_JOB_ID", "SLURM_STEP_ID"];

/// The rank that any launcher has given a process, whose environment `variable` reads.
#[doc(hidden)]
pub fn rank_in<T: AsRef<str>>(variable: impl Fn(&str) -> Option<T>) -> Option<u32> {
    let rank = |launcher: &Launcher| variable(launcher.rank)?.as_ref().parse().ok();
    LAUNCHERS.iter().find_map(rank)
}

pub(super) struct Launch {
    pub rank: usize,
    pub size: usize,
    pub secret: Option<OsString>,
    /// What tells this job from the user's others. Outsiders may be able to guess it.
    pub marks: OsString,
    pub max_wait: Duration,
}

impl Launch {
    pub fn from_environment() -> Result<Self> {
        let seconds =
            number(TIMEOUT_VARIABLE, 1..=u32::MAX as usize)?.unwrap_or(DEFAULT_TIMEOUT_SECONDS);
        let mut launch = Self {
            rank: 0,
            size: 1,
            secret: None,
            marks: OsString::new(),
            max_wait: Duration::from_secs(seconds as u64),
        };
        for launcher in &LAUNCHERS {
            let Some(size_variable) = launcher.size else {
                continue;
            };
            let Some(size) = number(size_variable, 1..=MAX_RANKS)? else {
                continue;
            };
            let unset = || {
                Error::invalid(format_args!(
                    "{size_variable} is set and {} is not; set both",
                    launcher.rank
                ))
            };
            launch.rank = number(launcher.rank, 0..=size - 1)?.ok_or_else(unset)?;
            (launch.size, launch.secret) = (size, text(SECRET_VARIABLE));
            let marks: Vec<_> = launcher
                .marks
                .iter()
                .filter_map(|name| text(name))
                .collect();
            launch.marks = marks.join(" ".as_ref());
            break;
        }
        Ok(launch)
    }
}

/// What a wait for a rank that has timed out means.
pub(super) fn missing(error: Error, rank: usize) -> Error {
    match error {
        Error::TimedOut => Error::RankMissing(rank),
        other => other,
    }
}

/// What it means that a rank's name is taken.
pub(super) fn duplicate(error: Error, rank: usize) -> Error {
    match error {
        Error::Directory(Refusal::Exists) => Error::invalid(format_args!(
            "another process is joining as rank {rank} of this job; give each its own rank, and each job its own {SECRET_VARIABLE}"
        )),
        other => other,
    }
}

fn text(variable: &str) -> Option<OsString> {
    env::var_os(variable).filter(|value| !value.is_empty())
}

fn number(variable: &str, range: RangeInclusive<usize>) -> Result<Option<usize>> {
    let parse = |value: OsString| {
        let number = value.to_str().and_then(|value| value.parse().ok());
        let (least, most) = (range.start(), range.end());
        let cure = || {
            Error::invalid(format_args!(
                "{variable} is {value:?}; set it to a number from {least} to {most}"
            ))
        };
        number
            .filter(|number| range.contains(number))
            .ok_or_else(cure)
    };
    text(variable).map(parse).transpose()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_launcher_inside_an_allocation_overrides_slurms_rank() {
        let rank = |inner: &str| {
            rank_in(|name| match name {
                "SLURM_PROCID" => Some("1"),
                name => (name == inner).then_some("7"),
            })
        };
        for inner in ["MBCF_RANK", "OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK"] {
            assert_eq!(rank(inner), Some(7));
        }
        assert_eq!(rank("HOME"), Some(1));
    }
}
