//! The benchmarks that come with UCX and libfabric, over TCP.

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use mbcf_bench::figure::{Figures, Metric};
use mbcf_lab::{INTERFACE, Lab};

use super::probe::Tool;
use super::testbed::Testbed;
use crate::bench::rounds::{Gap, installed};
use crate::bench::worker::Worker;

/// Only a tool that hangs takes so long to listen.
const STARTUP: Duration = Duration::from_secs(10);

/// Neither tool has an option for this. The setting belongs to the node's own namespace.
const USE_RENO: &str = "echo reno >/proc/sys/net/ipv4/tcp_congestion_control";

/// A port is not used twice, as its last connection may linger.
static NEXT_PORT: AtomicU16 = AtomicU16::new(10_000);

impl Tool {
    fn program(self) -> &'static str {
        match self {
            Self::Ucx(_) => "ucx_perftest",
            Self::Libfabric => "fi_pingpong",
        }
    }

    pub(super) fn find(self) -> Result<PathBuf, Gap> {
        let package = match self {
            Self::Ucx(_) => "ucx-utils",
            Self::Libfabric => "libfabric-bin",
        };
        installed(self.program(), package)
    }

    pub(super) fn run(self, testbed: Testbed<'_>, size: usize) -> Result<Figures> {
        if testbed.reno {
            use_reno(testbed.lab)?;
        }
        let port = NEXT_PORT.fetch_add(1, Relaxed);
        let [mut client, mut server] = [1, 2].map(|node| self.command(testbed, node, size, port));
        let mut server = Worker::spawn(&mut server, testbed.max_wait())?;
        wait_for_listener(&mut server, port)?;
        let printed = testbed.finish(client.arg(testbed.lab.ip(2).to_string()))?;
        self.parse(&printed, size)
            .with_context(|| format!("cannot read {}'s result, {printed:?}", self.program()))
    }

    fn command(self, testbed: Testbed<'_>, node: u16, size: usize, port: u16) -> Command {
        // They count messages, not time. This is about what TCP takes for one.
        let each = 10e-6 + size as f64 / 2e9;
        let count = (testbed.duration.as_secs_f64() / each).max(20.0) as u64;
        let mut command = testbed.lab.command(node, self.program());
        let arguments = match self {
            Self::Ucx(test) => {
                command
                    .env("UCX_TLS", "tcp")
                    .env("UCX_NET_DEVICES", INTERFACE);
                format!(
                    "-t {test} -s {size} -n {count} -w {} -p {port} -f -v",
                    count / 4
                )
            }
            Self::Libfabric => {
                command.env("FI_TCP_IFACE", INTERFACE);
                let role = if node == 1 { "-P" } else { "-B" };
                format!("-p tcp -e msg -S {size} -I {count} {role} {port}")
            }
        };
        command.args(arguments.split(' '));
        command
    }

    fn parse(self, line: &str, size: usize) -> Option<Figures> {
        let fields: Vec<_> = line
            .split([',', ' '])
            .filter(|field| !field.is_empty())
            .collect();
        match (self, &fields[..]) {
            (Self::Ucx(test), [.., overall_rate]) if test.ends_with("_bw") => {
                Some(Figures::throughput(overall_rate.parse().ok()?, size))
            }
            // libfabric gives only the mean.
            (Self::Ucx(_), [_, micros, ..]) | (Self::Libfabric, [.., micros, _]) => {
                Some([(Metric::MedianUs, micros.parse().ok()?)].into())
            }
            _ => None,
        }
    }
}

/// Where /proc/sys is read-only, the system's choice has to do.
pub fn use_reno(lab: &Lab) -> Result<()> {
    for node in 1..=lab.nodes() {
        lab.command(node, "sh").args(["-c", USE_RENO]).output()?;
    }
    Ok(())
}

/// Neither tool says when it listens, and a trial connection would be taken for the client.
fn wait_for_listener(server: &mut Worker, port: u16) -> Result<()> {
    let table = format!("/proc/{}/net/tcp", server.pid());
    let listening = format!(":{port:04X} 00000000:0000 0A");
    let deadline = Instant::now() + STARTUP;
    while let Ok(sockets) = fs::read_to_string(&table) {
        if sockets.contains(&listening) {
            return Ok(());
        }
        if Instant::now() > deadline {
            break;
        }
        sleep(Duration::from_millis(5));
    }
    Err(server.failure("did not start to listen"))
}
