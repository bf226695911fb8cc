//! The rounds of one job, and the rows that come of them.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use clap::value_parser;
use mbcf_bench::distance::{self, Sample, values};
use mbcf_bench::timing;

use super::applications;
use super::cases::{Case, Work};
use super::job::{Site, Via};
use super::operations::Measure;
use crate::bench::rounds;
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

pub struct Judged {
    pub rows: Vec<(Via, Verdict)>,
    /// A program that is not installed has no figures, but has not failed.
    pub failed: bool,
}

/// One path's samples by round and then by case, or why there are none.
type Rounds = Result<Vec<Vec<Sample>>, String>;

/// `cases` are one program, or operations with one shape.
pub fn compare(launcher: &Launcher, cases: &[Case], options: &Options) -> Result<Judged> {
    let absence = applications::absence(&cases[0].work, launcher);
    let paths = [Via::Direct, Via::Daemon]
        .into_iter()
        .filter(|via| options.paths.contains(via));
    let mut paths: Vec<(Via, Rounds)> = (paths.chain([Via::Tcp]))
        .map(|via| (via, absence.clone().map_or(Ok(Vec::new()), Err)))
        .collect();
    if absence.is_none() {
        let mut runner = Runner::new(launcher, cases, options)?;
        let last = paths.len() - 1;
        // TCP goes first, and sets the results.
        for side in rounds::turns(options.rounds, paths.len()) {
            let (via, series) = &mut paths[last - side];
            let Ok(rounds) = series else { continue };
            match runner.turn(*via) {
                Ok(samples) => rounds.push(samples),
                Err(error) => *series = Err(format!("{}: {error:#}", via.name())),
            }
        }
    }
    let tcp = &paths[paths.len() - 1].1;
    let mut rows = Vec::new();
    for (index, case) in cases.iter().enumerate() {
        let samples =
            |rounds: &Rounds| Ok(rounds.clone()?.iter().map(|round| round[index]).collect());
        let row = |(via, ours): &(Via, Rounds)| {
            (
                *via,
                judge(launcher, case, *via, samples(ours), samples(tcp)),
            )
        };
        rows.extend(paths.iter().map(row));
    }
    let failed = absence.is_none() && paths.iter().any(|(_, rounds)| rounds.is_err());
    Ok(Judged { rows, failed })
}

struct Runner<'a> {
    launcher: &'a Launcher,
    cases: &'a [Case],
    options: &'a Options,
    site: Site,
    measure: Option<Measure>,
    /// What the program worked out in its first run.
    results: Option<String>,
}

impl<'a> Runner<'a> {
    fn new(launcher: &'a Launcher, cases: &'a [Case], options: &'a Options) -> Result<Self> {
        let site = Site::start(cases[0].shape, options.mtu)?;
        let measure = matches!(cases[0].work, Work::Operation(..))
            .then(|| Measure::compile(launcher, &site.directory().join("measure"), &[]))
            .transpose()?;
        Ok(Self {
            launcher,
            cases,
            options,
            site,
            measure,
            results: None,
        })
    }

    fn turn(&mut self, via: Via) -> Result<Vec<Sample>> {
        let before = distance::measure();
        let mut samples = match &self.measure {
            Some(measure) => measure.run(
                &self.site,
                (self.launcher, via),
                &self.tests(),
                self.options.seconds,
            )?,
            None => vec![Sample {
                value: self.time_program(via)?,
                distances: [0.0; 2],
            }],
        };
        let distances = [before, distance::measure()];
        for (sample, case) in samples.iter_mut().zip(self.cases) {
            sample.value = case.value(sample.value);
            // Two ranks measure the distance around each test themselves.
            if sample.distances == [0.0; 2] {
                sample.distances = distances;
            }
        }
        Ok(samples)
    }

    fn tests(&self) -> Vec<(&'static str, usize)> {
        let test = |case: &Case| match case.work {
            Work::Operation(test, bytes) => Some((test, bytes)),
            _ => None,
        };
        self.cases.iter().filter_map(test).collect()
    }

    fn time_program(&mut self, via: Via) -> Result<f64> {
        let (site, mut command) = (&self.site, self.site.mpirun(self.launcher, via));
        let command = command.args(["-n", &site.shape.ranks.to_string()]);
        let outcome = match &self.cases[0].work {
            Work::Lammps(input) => applications::lammps(site, command, input),
            Work::Hpcc => applications::hpcc(site, command),
            Work::Program(program) => applications::program(site, command, program),
            Work::Operation(..) | Work::Instructions => bail!("it is not a whole program"),
        }?;
        let first = self.results.get_or_insert_with(|| outcome.results.clone());
        ensure!(
            *first == outcome.results,
            "its results differ from those over TCP"
        );
        Ok(outcome.seconds)
    }
}

type Samples = Result<Vec<Sample>, String>;

fn judge(launcher: &Launcher, case: &Case, via: Via, ours: Samples, theirs: Samples) -> Verdict {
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
    let (mut our_values, mut their_values) = (ours.clone().map(values), theirs.clone().map(values));
    if let (Ok(ours), Ok(theirs), false) = (&ours, &theirs, via == Via::Tcp) {
        match distance::like_with_like(ours, theirs) {
            (ours, _) if ours.is_empty() => {
                eprintln!(
                    "mbcfctl: the cores moved between the turns of {name}; give it more --rounds"
                );
            }
            (ours, theirs) => (our_values, their_values) = (Ok(ours), Ok(theirs)),
        }
    }
    Verdict::of(
        &name,
        (case.metric, Some(peer), goal),
        our_values,
        their_values,
    )
}
