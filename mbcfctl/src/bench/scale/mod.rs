//! `mbcfctl bench scale`: many nodes, many tasks, and ten times the work.

mod growth;
mod idle_tasks;

use std::env;
use std::io::{self, Write};
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::{ValueEnum, value_parser};
use mbcf_bench::figure::Metric;
use mbcf_bench::scale::{all_to_all, work};
use mbcf_bench::test::spelling;
use mbcf_bench::timing;
use mbcf_lab::{Config, Lab};

use super::verdict::{self, Verdict};

#[derive(clap::Args)]
pub struct Args {
    /// Run only this case; may be repeated
    #[arg(long, value_name = "CASE", value_delimiter = ',')]
    only: Vec<Case>,

    /// The nodes of the all-to-all
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = value_parser!(u16).range(2..=250))]
    nodes: u16,

    /// The tasks on one daemon. The other cases use ten regions and 2000 operations for each
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = value_parser!(u16).range(10..=1000))]
    tasks: u16,

    /// How often the large and the small run take turns
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = value_parser!(u8).range(1..=99))]
    rounds: u8,

    /// How long each turn of the busy task measures
    #[arg(long, value_name = "S", default_value = "0.15", value_parser = timing::seconds)]
    seconds: Duration,

    /// Print the rows as a JSON array
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Case {
    AllToAll,
    IdleTasks,
    Operations,
    Regions,
    Tasks,
}

pub fn run(args: &Args) -> Result<()> {
    mbcf_os::process::raise_file_limit();
    let tasks = usize::from(args.tasks);
    let is_chosen = |case: &&Case| args.only.is_empty() || args.only.contains(case);
    let judge = |case: &Case| {
        let grow = |size, work| growth::run(&spelling(case), size, args.rounds, work);
        match case {
            Case::AllToAll => time_all_to_all(args.nodes),
            Case::IdleTasks => idle_tasks::run(tasks, args.rounds, args.seconds),
            Case::Operations => grow(2000 * tasks, work::operations as work::Work),
            Case::Regions => grow(10 * tasks, work::regions),
            Case::Tasks => grow(tasks, work::tasks),
        }
    };
    let chosen = Case::value_variants().iter().filter(is_chosen);
    let rows = verdict::tabulate(args.json, chosen.map(judge))?;
    if args.json {
        writeln!(io::stdout(), "{}", serde_json::to_string_pretty(&rows)?)?;
    }
    Ok(())
}

fn time_all_to_all(nodes: u16) -> Result<Vec<Verdict>> {
    let lab = Lab::start(lab(nodes)?)?;
    let ranks = all_to_all::join(&lab)?;
    let start = Instant::now();
    all_to_all::exchange(&ranks)?;
    let seconds = start.elapsed().as_secs_f64();
    all_to_all::verify(&ranks)?;

    let memory = (1..=nodes).try_fold(0.0, |most, node| {
        peak_memory(&lab, node).map(|it| it.max(most))
    })?;
    let name = format!("all-to-all/{nodes}");
    let row = |metric, value| Verdict::alone(&name, metric, None, Ok(vec![value]));
    Ok(vec![
        row(Metric::Seconds, seconds),
        row(Metric::MemoryMib, memory),
    ])
}

fn lab(nodes: u16) -> Result<Config> {
    Ok(Config::new(env::current_exe()?).nodes(nodes))
}

/// The most memory that a node's daemon has had, in MiB.
fn peak_memory(lab: &Lab, node: u16) -> Result<f64> {
    super::rig::daemon_memory(lab, node, "VmHWM")
}
