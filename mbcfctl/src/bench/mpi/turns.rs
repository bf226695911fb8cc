//! The rounds of one job, and the rows that come of them.

use std::time::Duration;

use anyhow::{Context, Result};
use clap::value_parser;
use mbcf_bench::distance::{self, Sample, values};
use mbcf_bench::timing;

use super::cases::Case;
use super::job::{Site, Via};
use super::{applications, operations};
use crate::bench::rounds::{self, Series};
use crate::bench::verdict::Goal::AtMost;
use crate::bench::verdict::Verdict;
use crate::mpirun::Launcher;

#[derive(clap::Args)]
pub struct Options {
    /// The paths to compare with TCP
    #[arg(
        long,
        value_enum,
        value_delimiter = ',',
        default_value = "direct,daemon"
    )]
    paths: Vec<Via>,

    /// The link's MTU
    #[arg(long, value_name = "BYTES", default_value_t = 1500)]
    pub mtu: u32,

    /// How often each MPI runs on each path
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = value_parser!(u8).range(1..=99))]
    rounds: u8,

    /// How long each test of an operation measures
    #[arg(long, value_name = "S", default_value = "0.1", value_parser = timing::seconds)]
    seconds: Duration,
}

/// `cases` are one program, or operations with one shape.
pub fn compare(
    launcher: &Launcher,
    cases: &[Case],
    options: &Options,
    has_tcp_rows: bool,
) -> Result<Vec<Verdict>> {
    let site = Site::start(launcher, cases[0].shape, options.mtu)?;
    if cases[0].operation().is_some() {
        operations::compile(&site, &[])?;
    }
    // TCP goes first, and sets the results.
    let mut paths = vec![Via::Tcp, Via::Daemon, Via::Direct];
    paths.retain(|via| *via == Via::Tcp || options.paths.contains(via));
    let mut results = String::new();
    let series = rounds::take_turns(options.rounds, paths.len(), |side| {
        let via = paths[side];
        turn(&site, via, cases, options.seconds, &mut results).context(via.name())
    })?;
    let mut rows = Vec::new();
    for (index, case) in cases.iter().enumerate() {
        let samples = |side: usize| Ok(series[side].clone()?.iter().map(|it| it[index]).collect());
        for (side, &via) in paths.iter().enumerate().rev() {
            if via != Via::Tcp || has_tcp_rows {
                rows.push(judge(launcher, case, via, [samples(side), samples(0)]));
            }
        }
    }
    Ok(rows)
}

/// One job, which gives a sample for each case.
fn turn(
    site: &Site,
    via: Via,
    cases: &[Case],
    each: Duration,
    results: &mut String,
) -> Result<Vec<Sample>> {
    let mut command = site.mpirun(via);
    command.args(["-n", &site.shape.ranks.to_string()]);
    let tests: Vec<_> = cases.iter().filter_map(Case::operation).collect();
    let before = distance::measure();
    let mut samples = match tests.is_empty() {
        false => operations::run(site, &mut command, &tests, each)?,
        true => vec![Sample {
            value: applications::run(site, &mut command, &cases[0].work, results)?,
            distances: [0.0; 2],
        }],
    };
    let distances = [before, distance::measure()];
    for (sample, case) in samples.iter_mut().zip(cases) {
        sample.value = case.value(sample.value);
        // Two ranks measure the distance around each test themselves.
        if sample.distances == [0.0; 2] {
            sample.distances = distances;
        }
    }
    Ok(samples)
}

fn judge(launcher: &Launcher, case: &Case, via: Via, [ours, tcp]: [Series<Sample>; 2]) -> Verdict {
    let name = format!("{}/{}", case.name, via.name());
    let goal = match case.goals.get(via as usize).copied().flatten() {
        // PyPI's build yields after every poll that finds nothing.
        _ if case.name == "latency" && via == Via::Direct && !launcher.is_open_mpi() => {
            Some(AtMost(0.55))
        }
        goal => goal,
    };
    let peer = if case.shape.local {
        "its shared memory"
    } else {
        "TCP"
    };
    let sides = match via {
        Via::Tcp => [ours.map(values), tcp.map(values)],
        _ => rounds::pair(&name, ours, tcp),
    };
    Verdict::of(&name, case.metric, goal, Some(peer), sides)
}
