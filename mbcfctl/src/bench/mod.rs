//! `mbcfctl bench`: runs the tests and the peers of `mbcf-bench`, and judges their figures.

mod compare;
mod filter;
mod mpi;
mod plot;
mod rig;
mod rounds;
mod scale;
mod verdict;
pub mod worker;

use std::process::ExitCode;

use anyhow::{Context, Result};
use mbcf_bench::daemon::attach;
use mbcf_bench::{client, peers, server};

#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true, arg_required_else_help = true)]
#[command(subcommand_negates_reqs = true)]
pub struct Args {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    test: Option<client::Args>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Be the other end of the tests, for one client after another
    Serve {
        /// Use a direct lane
        #[arg(long)]
        direct: bool,
    },
    /// Run the tests beside TCP and other peers in private labs, and print the ratios
    Compare(compare::Args),
    /// Run stock MPIs on MBCF and on TCP in a private lab, and print the ratios
    Mpi(mpi::Args),
    /// Draw latency and bandwidth against size, for both paths and TCP
    Plot(plot::Args),
    /// Run many nodes, many tasks and ten times the work in private labs, and print the ratios
    Scale(scale::Args),

    #[command(hide = true)]
    Peer(peers::Args),
    #[command(hide = true)]
    HoldLanes { count: u8 },
}

pub fn run(args: Args) -> Result<ExitCode> {
    match args.command {
        None => client::run(&args.test.context("name a test; --help lists them")?),
        Some(Command::Serve { direct }) => server::run(&attach(direct)?),
        Some(Command::Compare(args)) => compare::run(&args),
        Some(Command::Plot(args)) => plot::run(&args),
        Some(Command::Scale(args)) => scale::run(&args),
        Some(Command::Mpi(args)) => mpi::run(args),
        Some(Command::Peer(args)) => peers::run(&args),
        Some(Command::HoldLanes { count }) => rig::hold_lanes(count),
    }?;
    Ok(ExitCode::SUCCESS)
}
