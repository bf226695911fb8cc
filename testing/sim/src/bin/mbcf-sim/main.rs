//! The simulator's long runs: many seeds, and large clusters.

#![forbid(unsafe_code)]

mod large;
mod peers;
mod seeds;
mod traffic;

use std::process::ExitCode;

use clap::Parser;

/// Runs MBCF engines on a simulated network
#[derive(Parser)]
enum Command {
    /// Check the promises in bad weather, with one short run for each seed
    Seeds(seeds::Args),
    /// Measure the time and memory that one node spends on each of its peers
    Peers(peers::Args),
    /// Form a whole cluster, and count the frames that its nodes see while it is idle
    Traffic(traffic::Args),
}

fn main() -> ExitCode {
    match Command::parse() {
        Command::Seeds(args) => seeds::run(&args),
        Command::Peers(args) => peers::run(&args),
        Command::Traffic(args) => traffic::run(&args),
    }
}
