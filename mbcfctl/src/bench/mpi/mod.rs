//! `mbcfctl bench mpi`: stock MPIs on MBCF, each beside itself on TCP.
//!
//! The paths take turns in rounds, and a figure is compared only with one that is like it.

mod applications;
mod cases;
mod instructions;
mod job;
mod operations;
mod turns;

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Result;
use serde_json::{Value, json};

use super::filter::Filter;
use super::verdict;
use crate::mpirun::Launcher;
use cases::{Case, Program, Work};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  mbcfctl bench mpi --only latency,lammps
  mbcfctl bench mpi --nodes 2 -n 8 -- ./solver input.dat")]
pub struct Args {
    /// An MPI's launcher, with its mpicc beside it; may be repeated
    #[arg(long, value_name = "PATH", default_value = "mpirun")]
    launcher: Vec<PathBuf>,

    #[command(flatten)]
    filter: Filter,

    /// The same as --only hpcc
    #[arg(long)]
    hpcc: bool,

    #[command(flatten)]
    options: turns::Options,

    #[command(flatten)]
    program: Program,
}

pub fn run(mut args: Args) -> Result<()> {
    args.filter.only.extend(args.hpcc.then(|| "hpcc".into()));
    let (filter, options, mut out) = (&args.filter, &args.options, io::stdout());
    let cases = match args.program.command.is_empty() {
        true => filter.select(cases::all(), |case| &case.name, "mpi")?,
        false => vec![args.program.into_case()],
    };
    if filter.list {
        let mut names = cases.iter().map(|case| &case.name);
        return Ok(names.try_for_each(|name| writeln!(out, "{name}"))?);
    }
    let launchers = args.launcher.iter().map(|path| Launcher::identify(path));
    let (mut named, mut all) = (Vec::new(), Vec::new());
    for launcher in launchers.collect::<Result<Vec<_>>>()? {
        if !filter.json {
            writeln!(out, "{}", launcher.name())?;
        }
        let judge = |cases: &[Case]| match cases[0].work {
            Work::Instructions => Ok(vec![instructions::judge(&launcher, &cases[0], options.mtu)]),
            // TCP's figure is in each of the others' rows too, so a table has no row for it.
            _ => turns::compare(&launcher, cases, options, filter.json),
        };
        let rows = verdict::tabulate(filter.json, cases.chunk_by(share_a_job).map(judge))?;
        named.push(json!({ "mpi": launcher.name(), "rows": rows }));
        all.extend(rows);
    }
    match filter.json {
        true => writeln!(out, "{:#}", Value::from(named)),
        false => writeln!(
            out,
            "\nThe link is veth with an MTU of {}. Its offload never really cuts a packet up.",
            options.mtu
        ),
    }?;
    verdict::ensure_measured(&all)
}

fn share_a_job(one: &Case, other: &Case) -> bool {
    one.shape == other.shape && one.operation().is_some() && other.operation().is_some()
}
