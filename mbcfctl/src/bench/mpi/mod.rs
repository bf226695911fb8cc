//! `mbcfctl bench mpi`: stock MPIs on MBCF, each beside itself on TCP.
//!
//! The paths take turns in rounds, and a figure is compared only with one that is like it.

mod applications;
mod cases;
pub(super) mod distance;
mod instructions;
mod job;
mod operations;
mod turns;

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::value_parser;
use mbcf_os::process::allowed_cpus;
use serde_json::{Value, json};

use super::compare::verdict;
use super::timing;
use crate::mpirun::Launcher;
use cases::{Case, Program, Shape, Work};
use job::Via;

/// What a job is allowed, beyond the time that it measures for.
const GRACE: Duration = Duration::from_secs(120);

#[derive(clap::Args)]
#[command(after_help = "Examples:
  mbcfctl bench mpi --only latency,lammps
  mbcfctl bench mpi --nodes 2 -n 8 -- ./solver input.dat")]
pub struct Args {
    /// An MPI's launcher, with its mpicc beside it; may be repeated
    #[arg(long, value_name = "PATH", default_value = "mpirun")]
    launcher: Vec<PathBuf>,

    /// Run only the case of this name, or else those whose names contain it; may be repeated
    #[arg(long, value_name = "FILTER", value_delimiter = ',')]
    only: Vec<String>,

    /// The same as --only hpcc
    #[arg(long)]
    hpcc: bool,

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
    mtu: u32,

    /// How often each MPI runs on each path
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = value_parser!(u8).range(1..=99))]
    rounds: u8,

    /// How long each test of an operation measures
    #[arg(long, value_name = "S", default_value = "0.1", value_parser = timing::seconds)]
    seconds: Duration,

    /// Print the names of the cases, and run nothing
    #[arg(long, conflicts_with = "json")]
    list: bool,

    /// Print the rows as a JSON array
    #[arg(long)]
    json: bool,

    /// The nodes that PROGRAM runs on [default: 2]
    #[arg(long, value_name = "N", requires = "program", value_parser = value_parser!(u16).range(1..))]
    nodes: Option<u16>,

    /// PROGRAM's ranks [default: one a node]
    #[arg(short = 'n', long, value_name = "N", requires = "program", value_parser = value_parser!(u16).range(1..))]
    ranks: Option<u16>,

    /// Take the seconds that PROGRAM prints after this text, and not those from its launch to its end
    #[arg(long, value_name = "TEXT", requires = "program")]
    time_after: Option<String>,

    /// Fail unless PROGRAM prints this text
    #[arg(long, value_name = "TEXT", requires = "program")]
    expect: Option<String>,

    /// A program and its arguments, to time in place of the cases
    #[arg(last = true, conflicts_with_all = ["only", "hpcc"])]
    program: Vec<OsString>,
}

pub fn run(args: &Args) -> Result<()> {
    let (cases, mut out) = (select(args)?, io::stdout());
    if args.list {
        return Ok(cases
            .iter()
            .try_for_each(|case| writeln!(out, "{}", case.name))?);
    }
    let launchers = args.launcher.iter().map(|path| Launcher::identify(path));
    let (mut named, mut failed) = (Vec::new(), false);
    for launcher in launchers.collect::<Result<Vec<_>>>()? {
        if !args.json {
            writeln!(out, "{}\n{}", launcher.name(), verdict::heading())?;
        }
        let mut rows = Vec::new();
        for cases in cases.chunk_by(share_a_job) {
            let judged = match cases[0].work {
                Work::Instructions => instructions::judge(&launcher, &cases[0], args.mtu),
                _ => turns::compare(&launcher, cases, args)?,
            };
            failed |= judged.failed;
            // TCP's figure is in each of the others' rows too.
            for (_, row) in judged
                .rows
                .iter()
                .filter(|(via, _)| !args.json && *via != Via::Tcp)
            {
                writeln!(out, "{row}")?;
            }
            rows.extend(judged.rows.into_iter().map(|(_, row)| row));
        }
        named.push(json!({ "mpi": launcher.name(), "rows": rows }));
    }
    match args.json {
        true => writeln!(out, "{:#}", Value::from(named)),
        false => writeln!(
            out,
            "\nThe link is veth with an MTU of {}. Its offload never really cuts a packet up.",
            args.mtu
        ),
    }?;
    ensure!(
        !failed,
        "not everything could be measured; the rows say why"
    );
    Ok(())
}

fn share_a_job(one: &Case, other: &Case) -> bool {
    let is_operation = |case: &Case| matches!(case.work, Work::Operation(..));
    one.shape == other.shape && is_operation(one) && is_operation(other)
}

fn select(args: &Args) -> Result<Vec<Case>> {
    if !args.program.is_empty() {
        return Ok(vec![users_case(args)]);
    }
    let mut cases = cases::all();
    let names: Vec<_> = cases.iter().map(|case| case.name.clone()).collect();
    let filters: Vec<_> = (args.only.iter().map(String::as_str))
        .chain(args.hpcc.then_some("hpcc"))
        .collect();
    let picks = |filter: &str, name: &str| match names.iter().any(|name| name == filter) {
        true => name == filter,
        false => name.contains(filter),
    };
    for filter in &filters {
        ensure!(
            names.iter().any(|name| picks(filter, name)),
            "no case matches {filter:?}; `mbcfctl bench mpi --list` names them"
        );
    }
    cases.retain(|case| {
        filters.is_empty() || filters.iter().any(|filter| picks(filter, &case.name))
    });
    Ok(cases)
}

fn users_case(args: &Args) -> Case {
    let nodes = args.nodes.unwrap_or(2);
    let ranks = args.ranks.unwrap_or(nodes);
    let program = Program {
        command: args.program.clone(),
        time_after: args.time_after.clone(),
        expect: args.expect.clone(),
    };
    // A node gets one core if it has one rank, or if there are no more to give it.
    let pinned = ranks <= nodes || allowed_cpus().len() <= nodes.into();
    Case::program(
        program,
        Shape {
            nodes,
            ranks,
            pinned,
            local: false,
        },
    )
}
