//! `mbcfctl bench mpi`: stock MPIs on MBCF, beside the fastest of them on TCP.
//!
//! Every MPI and path runs once a round, and a ratio is only ever taken within one round.

mod hpcc;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use clap::value_parser;
use mbcf_lab::{Config, Lab};
use serde_json::{Value, json};

use super::compare::verdict::Goal::{self, AtLeast, AtMost};
use super::compare::verdict::{self, Verdict};
use super::figure::Metric::{self, MbPerS, MedianUs, OpsPerS};
use super::timing;
use super::worker::Worker;
use crate::mpirun::Launcher;

/// What a job is allowed, beyond the time that it measures for.
const GRACE: Duration = Duration::from_secs(120);

/// What `measure.c` prints, with the targets on a direct lane and through the daemon.
const TESTS: [(&str, Metric, [Goal; 2]); 6] = [
    ("latency", MedianUs, [AtMost(0.5), AtMost(1.0)]),
    ("rate", OpsPerS, [AtLeast(3.0), AtLeast(3.0)]),
    ("bandwidth", MbPerS, [AtLeast(1.5), AtLeast(1.0)]),
    ("get", MedianUs, [AtMost(0.5), AtMost(1.0)]),
    ("fetch-add", MedianUs, [AtMost(0.5), AtMost(1.0)]),
    ("fetch-add+hint", MedianUs, [AtMost(0.5), AtMost(1.0)]),
];

/// The paths on MBCF, then the peer's, each with its options for `mbcfctl mpirun`.
const PATHS: [(&str, &[&str]); 3] = [
    ("direct", &["--direct"]),
    ("daemon", &["--no-direct"]),
    ("tcp", &["--tcp"]),
];
const TCP: usize = 2;

#[derive(clap::Args)]
pub struct Args {
    /// An MPI's launcher, with its mpicc beside it; may be repeated
    #[arg(long, value_name = "PATH", default_value = "mpirun")]
    launcher: Vec<PathBuf>,

    /// Time hpcc on eight ranks instead, with the launcher that it was built for
    #[arg(long)]
    hpcc: bool,

    /// How often each MPI runs on each path
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = value_parser!(u8).range(1..=99))]
    rounds: u8,

    /// How long each test measures
    #[arg(long, value_name = "S", default_value = "0.1", value_parser = timing::seconds)]
    seconds: Duration,

    /// Print the rows as a JSON array
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let launchers = args.launcher.iter().map(|path| Launcher::identify(path));
    let launchers = launchers.collect::<Result<Vec<_>>>()?;
    // Each node has one core, which its ranks share with its daemon.
    let lab = Lab::start(
        Config::new(env::current_exe()?)
            .nodes(2)
            .mtu(9000)
            .pin(true),
    )?;
    super::rig::use_reno(&lab)?;
    let rows = match args.hpcc {
        true => hpcc::compare(&lab, &launchers, args.rounds)?,
        false => compare(&lab, &launchers, args)?,
    };
    let mut out = io::stdout();
    if args.json {
        let named = launchers.iter().zip(rows);
        let named = named.map(|(launcher, rows)| json!({ "mpi": launcher.name(), "rows": rows }));
        return Ok(writeln!(out, "{:#}", named.collect::<Value>())?);
    }
    writeln!(out, "{}", verdict::heading())?;
    for (launcher, verdicts) in launchers.iter().zip(rows) {
        writeln!(out, "\n{}", launcher.name())?;
        verdicts
            .iter()
            .try_for_each(|verdict| writeln!(out, "{verdict}"))?;
    }
    Ok(())
}

/// The figures of each launcher, on each path, round by round.
type Results<F> = Vec<[Vec<F>; PATHS.len()]>;

/// Alternates the order, so that a steady drift favours nobody.
fn take_turns<F>(
    launchers: usize,
    rounds: u8,
    mut measure: impl FnMut(usize, usize) -> Result<F>,
) -> Result<Results<F>> {
    let mut results: Results<F> = (0..launchers).map(|_| Default::default()).collect();
    let mut turns: Vec<_> = (0..launchers)
        .flat_map(|mpi| (0..PATHS.len()).map(move |path| (mpi, path)))
        .collect();
    for _ in 0..rounds {
        for &(mpi, path) in &turns {
            results[mpi][path].push(measure(mpi, path)?);
        }
        turns.reverse();
    }
    Ok(results)
}

/// Gives one launcher's rows for one test. The peer is whichever MPI did best on TCP in each round.
fn judge<F>(
    results: &Results<F>,
    mpi: usize,
    (test, metric, goals): (&str, Metric, [Goal; 2]),
    value: impl Fn(&F) -> f64,
) -> Vec<Verdict> {
    let values =
        |mpi: usize, path: usize| results[mpi][path].iter().map(&value).collect::<Vec<_>>();
    let better = if metric.is_better_higher() {
        f64::max
    } else {
        f64::min
    };
    let best = (0..results.len()).map(|mpi| values(mpi, TCP));
    let best = best.reduce(|best, next| {
        best.into_iter()
            .zip(next)
            .map(|(a, b)| better(a, b))
            .collect()
    });
    let row = |(path, (name, _)): (usize, &(&str, _))| {
        let (goal, peer) = (goals.get(path).copied(), Some("fastest on TCP"));
        let theirs = Ok(best.clone().unwrap_or_default());
        Verdict::of(
            &format!("{test}/{name}"),
            (metric, peer, goal),
            Ok(values(mpi, path)),
            theirs,
        )
    };
    PATHS.iter().enumerate().map(row).collect()
}

fn mpirun(lab: &Lab, launcher: &Launcher, path: usize, ranks: u8) -> Command {
    let mut command = lab.command(1, "mbcfctl");
    command
        .arg("mpirun")
        .args(PATHS[path].1)
        .arg("--launcher")
        .arg(&launcher.path);
    command.args(["-n", &ranks.to_string()]);
    command
}

fn compare(lab: &Lab, launchers: &[Launcher], args: &Args) -> Result<Vec<Vec<Verdict>>> {
    let build =
        |(index, launcher)| compile(launcher, &lab.directory().join(format!("measure{index}")));
    let programs = launchers
        .iter()
        .enumerate()
        .map(build)
        .collect::<Result<Vec<_>>>()?;
    let results = take_turns(launchers.len(), args.rounds, |mpi, path| {
        let mut command = mpirun(lab, &launchers[mpi], path, 2);
        command
            .arg(&programs[mpi])
            .arg(args.seconds.as_secs_f64().to_string());
        let line = Worker::spawn(&mut command, 20 * args.seconds + GRACE)?.last_line()?;
        let figures: Vec<f64> = line
            .split(' ')
            .map_while(|word| word.parse().ok())
            .collect();
        ensure!(
            figures.len() == TESTS.len(),
            "cannot read the result {line:?}"
        );
        Ok(figures)
    })?;
    let rows = |mpi| {
        let tests = TESTS.into_iter().enumerate();
        let results = &results;
        tests
            .flat_map(|(index, test)| judge(results, mpi, test, |figures| figures[index]))
            .collect()
    };
    Ok((0..launchers.len()).map(rows).collect())
}

fn compile(launcher: &Launcher, program: &Path) -> Result<PathBuf> {
    let (compiler, source) = (
        launcher.path.with_file_name("mpicc"),
        program.with_extension("c"),
    );
    fs::write(&source, include_str!("measure.c"))?;
    let status = Command::new(&compiler)
        .args(["-O2", "-o"])
        .args([program, &source])
        .status();
    let cure = "install a C compiler and that MPI's development files (Debian: libopenmpi-dev)";
    let status = status.with_context(|| format!("cannot run {compiler:?}; {cure}"))?;
    ensure!(status.success(), "{compiler:?} failed; {cure}");
    Ok(program.into())
}
