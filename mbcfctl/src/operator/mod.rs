//! The operator's commands: seeing into a node, trying operations, and acting on a task.

mod atomic;
mod control;
mod counters;
mod doctor;
mod environment;
mod export;
mod metrics;
mod node;
mod parse;
mod peers;
mod ping;
mod status;
mod target;
mod tasks;
mod top;
mod transfer;
mod units;

use std::process::ExitCode;

use anyhow::Result;
use clap::Subcommand;
use mbcf_proto::attach::Ask;

pub use node::Node;

#[derive(Subcommand)]
pub enum Command {
    /// Show this node at a glance [default]
    Status(On<status::Args>),
    /// List the other nodes, and the channels to them
    Peers(On<peers::Args>),
    /// List this node's tasks, or one task's regions
    Tasks(On<tasks::Args>),
    /// Show what has been sent, received, dropped and refused
    Counters(On<counters::Args>),
    /// Watch this node's traffic, lane by lane
    Top(On<top::Args>),
    /// Time round trips to a node or a task
    Ping(On<ping::Args>),
    /// Check this host, and say how to mend what is wrong
    Doctor(On<doctor::Args>),
    /// Print or serve this node's metrics for Prometheus
    Metrics(metrics::Args),
    /// Export a region to try operations on, until interrupted
    Export(On<export::Args>),
    /// Read a task's memory
    Read(On<transfer::ReadArgs>),
    /// Write to a task's memory
    Write(On<transfer::WriteArgs>),
    /// Add to a word, and print its old value
    FetchAdd(On<atomic::FetchAddArgs>),
    /// Replace a word, and print its old value
    Swap(On<atomic::SwapArgs>),
    /// Replace a word if it is as expected, and print its old value
    CompareSwap(On<atomic::CompareSwapArgs>),
    /// Have operations on a task refused; its process runs on
    Stop(On<control::Args>),
    /// Undo a stop
    Resume(On<control::Args>),
    /// Detach a task from the cluster; its process runs on
    Evict(On<control::Args>),
}

// A command's own arguments, and those that all share.
#[derive(clap::Args)]
pub struct On<A: clap::Args> {
    #[command(flatten)]
    args: A,
    #[command(flatten)]
    node: Node,
}

impl<A: clap::Args> On<A> {
    fn run(self, outer: Node, run: impl FnOnce(A, &Node) -> Result<ExitCode>) -> Result<ExitCode> {
        run(self.args, &self.node.or(outer))
    }
}

/// `outer` has the options that came before the command's name.
pub fn run(command: Option<Command>, outer: Node) -> Result<ExitCode> {
    let act = |what| move |args, node: &Node| control::run(what, args, node);
    match command {
        None => status::run(status::Args {}, &outer),
        Some(Command::Status(on)) => on.run(outer, status::run),
        Some(Command::Peers(on)) => on.run(outer, peers::run),
        Some(Command::Tasks(on)) => on.run(outer, tasks::run),
        Some(Command::Counters(on)) => on.run(outer, counters::run),
        Some(Command::Top(on)) => on.run(outer, top::run),
        Some(Command::Ping(on)) => on.run(outer, ping::run),
        Some(Command::Doctor(on)) => on.run(outer, doctor::run),
        Some(Command::Metrics(args)) => metrics::run(args, outer),
        Some(Command::Export(on)) => on.run(outer, export::run),
        Some(Command::Read(on)) => on.run(outer, transfer::read),
        Some(Command::Write(on)) => on.run(outer, transfer::write),
        Some(Command::FetchAdd(on)) => on.run(outer, atomic::fetch_add),
        Some(Command::Swap(on)) => on.run(outer, atomic::swap),
        Some(Command::CompareSwap(on)) => on.run(outer, atomic::compare_swap),
        Some(Command::Stop(on)) => on.run(outer, act(Ask::STOP)),
        Some(Command::Resume(on)) => on.run(outer, act(Ask::RESUME)),
        Some(Command::Evict(on)) => on.run(outer, act(Ask::EVICT)),
    }
}
