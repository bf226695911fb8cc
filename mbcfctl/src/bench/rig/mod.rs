//! Takes measurements in labs, each with fresh processes at both ends.

mod idle;
mod probe;
mod tools;

use std::process::Command;
use std::time::Duration;
use std::{env, thread};

use anyhow::{Context, Result, ensure};
use mbcf_lab::{Config, Lab, Link};
use mbcf_os::process::allowed_cpus;

use super::client::Report;
use super::figure::{Figures, Metric};
use super::peers::{Traffic, Transport};
use super::test::Test;
use super::worker::Worker;
use super::{attach, spelling};
pub use idle::daemon_memory;
pub use probe::{BEST_TCP, Network, Path, Probe, Run, SPINNING_TCP};
pub use tools::{Tool, use_reno};

/// What a process is allowed beyond twice the time that it measures for.
const GRACE: Duration = Duration::from_secs(40);

pub struct Rig {
    /// How long each measurement lasts.
    duration: Duration,
    /// With the processes that hold their other lanes.
    labs: Vec<(Network, Vec<Worker>, Lab)>,
}

impl Rig {
    pub fn new(duration: Duration) -> Self {
        if cfg!(debug_assertions) {
            eprintln!("mbcfctl: this is a debug build; for real figures, build with --release");
        }
        if allowed_cpus().len() < 2 {
            eprintln!("mbcfctl: both nodes must share one core; for real figures, allow two");
        }
        let labs = Vec::new();
        Self { duration, labs }
    }

    /// Ends the labs started so far, so that their daemons take no time from later ones.
    pub fn clear(&mut self) {
        self.labs.clear();
    }

    /// `metric` says which of several transports did best.
    pub fn measure(&mut self, probe: Probe, metric: Metric) -> Result<Figures> {
        match probe {
            Probe::Mbcf(run) => self.bench_node(run.network)?.run(run),
            Probe::Tool(network, tool, size) => {
                tool.run(self.bench_node(network.without_daemons())?, size)
            }
            Probe::Peer(network, transports, traffic, size) => {
                let bench_node = self.bench_node(network.without_daemons())?;
                let sign = if metric.is_better_higher() { 1.0 } else { -1.0 };
                let mut scored = Vec::new();
                for &transport in transports {
                    let figures = bench_node.run_peer(transport, traffic, size)?;
                    scored.push((sign * figures.get(metric)?, figures));
                }
                let best = scored.into_iter().max_by(|a, b| a.0.total_cmp(&b.0));
                Ok(best.context("a peer has no transport")?.1)
            }
            Probe::Idle => {
                // A daemon that has never worked would flatter both figures.
                let work = Run::new(Network::JUMBO, Path::Daemon, Test::WriteBw);
                let bench_node = self.bench_node(work.network)?;
                bench_node.run(work)?;
                idle::measure(bench_node.lab)
            }
        }
    }

    fn bench_node(&mut self, network: Network) -> Result<BenchNode<'_>> {
        let (known, fresh) = (
            self.labs.iter().position(|lab| lab.0 == network),
            self.labs.len(),
        );
        if known.is_none() {
            self.labs.push((network, Vec::new(), start_lab(network)?));
        }
        let (_, holders, lab) = &mut self.labs[known.unwrap_or(fresh)];
        let bench_node = BenchNode {
            lab,
            duration: self.duration,
            reno: network.reno,
        };
        if holders.is_empty() {
            *holders = bench_node.open_lanes(network.other_lanes)?;
        }
        Ok(bench_node)
    }
}

fn start_lab(network: Network) -> Result<Lab> {
    let config = Config::new(env::current_exe()?)
        .nodes(2)
        .pin(true)
        .daemons(network.link.is_some())
        .link(network.link.unwrap_or(Link::Ethernet))
        .mtu(network.mtu)
        .offload(network.offload)
        .secret(network.secret)
        .streams(network.streams)
        .standby(network.standby)
        .loss(network.loss_percent);
    Ok(Lab::start(config)?)
}

/// A lab, and how to measure in it.
#[derive(Clone, Copy)]
struct BenchNode<'a> {
    lab: &'a Lab,
    duration: Duration,
    reno: bool,
}

impl BenchNode<'_> {
    fn run(self, run: Run) -> Result<Figures> {
        let flag = |path| (path == Path::Direct).then_some("--direct");
        let mut server = self.bench(run.server_node, "serve");
        let _server = Worker::spawn_ready(server.args(flag(run.server)), self.max_wait())?;

        let mut client = self.timed(run.client_node, &run.test.to_string(), run.size);
        client.args(["--json", "--peer", &run.server_node.to_string()]);
        client.args(["--entries", &run.entries.to_string()]);
        client.args(["--target", &spelling(&run.target)]);
        let printed = self.finish(client.args(flag(run.client)))?;
        Ok(serde_json::from_str::<Report>(&printed)?.figures)
    }

    fn run_peer(self, transport: Transport, traffic: Traffic, size: usize) -> Result<Figures> {
        let [mut client, mut server] = [1, 2].map(|node| {
            let mut command = self.timed(node, "peer", size);
            let server = self.lab.ip(2).to_string();
            command.args([spelling(&transport), spelling(&traffic), server]);
            command.args(self.reno.then_some("--reno"));
            command
        });
        let _server = (transport != Transport::Memcpy)
            .then(|| Worker::spawn_ready(server.arg("--listen"), self.max_wait()))
            .transpose()?;
        Ok(serde_json::from_str(&self.finish(&mut client)?)?)
    }

    fn open_lanes(self, count: u8) -> Result<Vec<Worker>> {
        let hold = |node| {
            let mut command = self.bench(node, "hold-lanes");
            Worker::spawn_ready(command.arg(count.to_string()), self.max_wait())
        };
        (1..=2).filter(|_| count > 0).map(hold).collect()
    }

    fn bench(self, node: u16, subcommand: &str) -> Command {
        let mut command = self.lab.command(node, "mbcfctl");
        command.args(["bench", subcommand]);
        command
    }

    fn timed(self, node: u16, subcommand: &str, size: usize) -> Command {
        let mut command = self.bench(node, subcommand);
        command.args(["--size", &size.to_string()]);
        command.args(["--seconds", &self.duration.as_secs_f64().to_string()]);
        command
    }

    /// Runs a client, and returns its result.
    fn finish(self, command: &mut Command) -> Result<String> {
        let printed = Worker::spawn(command, self.max_wait())?.last_line()?;
        ensure!(!printed.is_empty(), "a process printed no result");
        Ok(printed)
    }

    fn max_wait(self) -> Duration {
        2 * self.duration + GRACE
    }
}

/// `mbcfctl bench hold-lanes`: opens direct lanes, says so, and leaves them idle.
pub fn hold_lanes(count: u8) -> Result<()> {
    let tasks = (0..count).map(|_| attach(true));
    let _tasks = tasks.collect::<Result<Vec<_>, _>>()?;
    println!("holding");
    loop {
        thread::park();
    }
}
