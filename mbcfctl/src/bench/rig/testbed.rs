//! Runs the two ends of one measurement on a lab's nodes.

use std::process::Command;
use std::time::Duration;

use anyhow::{Result, ensure};
use mbcf_bench::client::Report;
use mbcf_bench::figure::Figures;
use mbcf_bench::peers::{Traffic, Transport};
use mbcf_bench::test::spelling;
use mbcf_lab::Lab;

use super::probe::{Path, Run};
use crate::bench::worker::Worker;

/// What a process is allowed beyond twice the time that it measures for. Only one that hangs takes
/// so long.
const GRACE: Duration = Duration::from_secs(40);

/// A lab, and how to measure in it.
#[derive(Clone, Copy)]
pub struct Testbed<'a> {
    pub lab: &'a Lab,
    pub duration: Duration,
    pub reno: bool,
}

impl Testbed<'_> {
    pub fn run(self, run: Run) -> Result<Figures> {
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

    pub fn run_peer(self, transport: Transport, traffic: Traffic, size: usize) -> Result<Figures> {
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

    pub fn open_lanes(self, count: u8) -> Result<Vec<Worker>> {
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
    pub fn finish(self, command: &mut Command) -> Result<String> {
        let printed = Worker::spawn(command, self.max_wait())?.last_line()?;
        ensure!(!printed.is_empty(), "a process printed no result");
        Ok(printed)
    }

    pub fn max_wait(self) -> Duration {
        2 * self.duration + GRACE
    }
}
