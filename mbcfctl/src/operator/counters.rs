//! `mbcfctl counters`.

use std::process::ExitCode;

use anyhow::{Context, Result};
use mbcf_daemon::report::{Counts, counter_catalogue};

use super::node::Node;
use crate::table::table;

/// How the names start of the counters of frames that came and were not used.
pub const DROPS: &[&str] = &["dropped_", "malformed_"];

#[derive(clap::Args)]
#[command(
    after_help = "The counts run from the daemon's start, and include every direct lane that there has been.

Examples:
  mbcfctl counters
  mbcfctl counters --all --explain
  mbcfctl counters --lane 0 --json"
)]
pub struct Args {
    /// Include those that are zero, as JSON always does
    #[arg(short, long)]
    all: bool,

    /// Say what each counts
    #[arg(short, long)]
    explain: bool,

    /// Count only this lane's present holder; 0 is the daemon
    #[arg(long)]
    lane: Option<u8>,
}

pub fn run(args: Args, node: &Node) -> Result<ExitCode> {
    let mut report = node.report()?;
    if let Some(lane) = args.lane {
        let moved = report.lane_counters.get(&lane);
        let moved = moved.with_context(|| {
            format!("nobody holds lane {lane}; `mbcfctl tasks` shows who holds which")
        })?;
        for (name, count) in &mut report.counters {
            *count = moved.get(name).copied().unwrap_or(0);
        }
    }
    let rows = counter_catalogue().filter_map(|(name, meaning)| {
        let count = report
            .counters
            .get(&name)
            .filter(|count| args.all || **count != 0)?;
        Some([name, count.to_string(), meaning])
    });
    node.show(&report.counters, || match args.explain {
        true => table(["COUNTER", ">COUNT", "MEANING"], rows),
        false => table(
            ["COUNTER", ">COUNT"],
            rows.map(|[name, count, _]| [name, count]),
        ),
    })
}

/// The total of the counters whose names start with one of `prefixes`.
pub fn sum(counts: &Counts, prefixes: &[&str]) -> u64 {
    let is_chosen = |name: &str| prefixes.iter().any(|prefix| name.starts_with(prefix));
    let chosen = counts.iter().filter(|(name, _)| is_chosen(name));
    chosen.fold(0, |total, (_, count)| total.saturating_add(*count))
}
