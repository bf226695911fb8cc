//! `mbcfctl bench mpi`: stock MPIs on MBCF, each beside itself on TCP.
//!
//! The paths take turns in rounds, and a figure is compared only with one that is like it.

mod applications;
mod cases;
mod instructions;
mod job;
mod operations;
mod turns;

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::value_parser;
use mbcf_os::process::allowed_cpus;
use serde_json::{Value, json};

use super::{filter, verdict};
use crate::mpirun::Launcher;
use cases::{Case, Program, Shape, Work};
use job::Via;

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

    #[command(flatten)]
    options: turns::Options,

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
                Work::Instructions => instructions::judge(&launcher, &cases[0], args.options.mtu),
                _ => turns::compare(&launcher, cases, &args.options)?,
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
            args.options.mtu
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
    let mut filters = args.only.clone();
    filters.extend(args.hpcc.then(|| "hpcc".into()));
    filter::select(cases::all(), |case| &case.name, &filters, "mpi")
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
