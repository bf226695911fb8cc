//! Takes measurements in labs, each with fresh processes at both ends.

mod idle;
mod probe;
mod testbed;
mod tools;

use std::time::Duration;
use std::{env, thread};

use anyhow::{Context, Result};
use mbcf_bench::daemon::attach;
use mbcf_bench::figure::{Figures, Metric};
use mbcf_bench::peers::Traffic;
use mbcf_bench::test::Test;
use mbcf_lab::{Config, Lab, Link};
use mbcf_os::process::allowed_cpus;

use super::worker::Worker;
pub use idle::daemon_memory;
pub use probe::{ETHERNET, JUMBO, Network, Path, Probe, Run, Tool, UDP};
pub use testbed::Testbed;
pub use tools::use_reno;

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

    pub fn measure(&mut self, probe: Probe) -> Result<Figures> {
        match probe {
            Probe::Mbcf(run) => self.testbed(run.network)?.run(run),
            Probe::Tool(network, tool, size) => {
                tool.find()?;
                tool.run(self.testbed(network.without_daemons())?, size)
            }
            Probe::Peer(network, transports, traffic, size) => {
                let testbed = self.testbed(network.without_daemons())?;
                let mut scored = Vec::new();
                for &transport in transports {
                    let figures = testbed.run_peer(transport, traffic, size)?;
                    let score = match traffic {
                        Traffic::Stream => figures.get(Metric::OpsPerS)?,
                        _ => -figures.get(Metric::MedianUs)?,
                    };
                    scored.push((score, figures));
                }
                let best = scored.into_iter().max_by(|a, b| a.0.total_cmp(&b.0));
                Ok(best.context("a peer has no transport")?.1)
            }
            Probe::Idle => {
                // A daemon that has never worked would flatter both figures.
                let work = Run::new(JUMBO, Path::Daemon, Test::WriteBw);
                let testbed = self.testbed(work.network)?;
                testbed.run(work)?;
                idle::measure(testbed.lab)
            }
        }
    }

    fn testbed(&mut self, network: Network) -> Result<Testbed<'_>> {
        let known = self.labs.iter().position(|lab| lab.0 == network);
        let index = known.unwrap_or(self.labs.len());
        if known.is_none() {
            self.labs.push((network, Vec::new(), start_lab(network)?));
        }
        let (_, holders, lab) = &mut self.labs[index];
        let testbed = Testbed {
            lab,
            duration: self.duration,
            reno: network.reno,
        };
        if holders.is_empty() {
            *holders = testbed.open_lanes(network.other_lanes)?;
        }
        Ok(testbed)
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

/// `mbcfctl bench hold-lanes`: opens direct lanes, says so, and leaves them idle.
pub fn hold_lanes(count: u8) -> Result<()> {
    let tasks = (0..count).map(|_| attach(true));
    let _tasks = tasks.collect::<Result<Vec<_>, _>>()?;
    println!("holding");
    loop {
        thread::park();
    }
}
