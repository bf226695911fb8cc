//! `mbcfctl bench scale`: many nodes, many tasks, and ten times the work.

mod all_to_all;
mod growth;
mod idle_tasks;

use std::env;
use std::time::Duration;

use anyhow::Result;
use clap::{ValueEnum, value_parser};
use mbcf_lab::{Config, Lab};
use mbcf_user::{Options, Task};

use super::test::spelling;
use super::verdict::Table;
use super::{rounds, timing};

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
    let (mut table, tasks) = (Table::new(args.json), usize::from(args.tasks));
    let is_chosen = |case: &&Case| args.only.is_empty() || args.only.contains(case);
    for case in Case::value_variants().iter().filter(is_chosen) {
        let grow = |size, work| growth::run(&spelling(case), size, args.rounds, work);
        let rows = match case {
            Case::AllToAll => all_to_all::run(args.nodes),
            Case::IdleTasks => idle_tasks::run(tasks, args.rounds, args.seconds),
            Case::Operations => grow(2000 * tasks, growth::operations as growth::Work),
            Case::Regions => grow(10 * tasks, growth::regions),
            Case::Tasks => grow(tasks, growth::tasks),
        }?;
        table.add(rows)?;
    }
    Ok(table.finish()?)
}

fn lab(nodes: u16) -> Result<Config> {
    Ok(Config::new(env::current_exe()?).nodes(nodes))
}

fn attach(lab: &Lab, node: u16) -> Result<Task> {
    let options = Options::new().socket(lab.socket(node)).direct(false);
    Ok(options.attach()?)
}

/// The most memory that a node's daemon has had, in MiB.
fn peak_memory(lab: &Lab, node: u16) -> Result<f64> {
    super::rig::daemon_memory(lab, node, "VmHWM")
}

/// Measures two things in turns.
fn take_turns<T>(rounds: u8, mut measure: impl FnMut(usize) -> Result<T>) -> Result<[Vec<T>; 2]> {
    let mut series = [Vec::new(), Vec::new()];
    for side in rounds::turns(rounds, 2) {
        series[side].push(measure(side)?);
    }
    Ok(series)
}
