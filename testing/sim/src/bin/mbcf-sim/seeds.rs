//! `mbcf-sim seeds`: one short run for each seed.

use std::panic::catch_unwind;
use std::process::ExitCode;

use clap::ValueEnum;
use mbcf_sim::{Cluster, commands, directory, journal};

#[derive(clap::Args)]
pub struct Args {
    /// The first seed
    #[arg(long, default_value_t = 1)]
    from: u64,
    /// How many to run
    #[arg(long, default_value_t = 1000)]
    count: u64,
    /// Run this workload for every seed, instead of letting the seed choose
    #[arg(long)]
    workload: Option<Workload>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Workload {
    Commands,
    Journal,
    Directory,
}

impl Workload {
    /// The lowest bit of a seed chooses the link. The longer a workload, the fewer seeds it gets.
    fn of(seed: u64) -> Self {
        match seed / 2 % 7 {
            0 => Self::Commands,
            1..4 => Self::Journal,
            _ => Self::Directory,
        }
    }

    fn run(self, seed: u64) {
        match self {
            Self::Commands => commands::run(&mut Cluster::random(seed), 1),
            Self::Journal => journal::run(&mut Cluster::random(seed), 40),
            Self::Directory => directory::run(&mut Cluster::random_directories(seed), 1),
        }
    }
}

pub fn run(args: &Args) -> ExitCode {
    for seed in args.from..args.from.saturating_add(args.count) {
        let workload = args.workload.unwrap_or(Workload::of(seed));
        if catch_unwind(|| workload.run(seed)).is_err() {
            let name = workload.to_possible_value().expect("none is skipped");
            println!(
                "seed {seed} failed; replay it with: mbcf-sim seeds --from {seed} --count 1 --workload {}",
                name.get_name()
            );
            return ExitCode::FAILURE;
        }
    }
    println!("{} seeds from {} passed", args.count, args.from);
    ExitCode::SUCCESS
}
