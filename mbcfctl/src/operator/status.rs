//! `mbcfctl status`: the node at a glance.

use std::collections::BTreeSet;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Result;
use mbcf_daemon::report::{self, PeerState, Report};
use serde::Serialize;

use super::counters::{DROPS, sum};
use super::node::Node;
use super::units;
use crate::output::{harmless, word};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  mbcfctl
  mbcfctl status --json")]
pub struct Args {}

#[derive(Serialize)]
struct Status<'a> {
    #[serde(flatten)]
    node: &'a report::Node,
    nodes_up: BTreeSet<u32>,
    nodes_silent: BTreeSet<u32>,
    tasks: usize,
    direct_lanes: usize,
    frames_sent: u64,
    frames_received: u64,
    bytes_sent: u64,
    bytes_received: u64,
    retransmits: u64,
    dropped: u64,
    refused: u64,
    failed: u64,
}

pub fn run(Args {}: Args, node: &Node) -> Result<ExitCode> {
    let report = node.report()?;
    let total = |prefixes: &[&str]| sum(&report.counters, prefixes);
    let status = Status {
        node: &report.node,
        nodes_up: other_nodes(&report, false),
        nodes_silent: other_nodes(&report, true),
        tasks: report.tasks.len(),
        direct_lanes: report.tasks.iter().filter(|task| task.lane != 0).count(),
        frames_sent: total(&["frames_sent"]),
        frames_received: total(&["frames_received"]),
        bytes_sent: total(&["bytes_sent", "stream_bytes_sent"]),
        bytes_received: total(&["bytes_received", "stream_bytes_received"]),
        retransmits: total(&["retransmits"]),
        dropped: total(DROPS),
        refused: total(&["refused_"]),
        failed: total(&["failed_"]),
    };
    node.show(&status, || describe(&status))
}

/// The other nodes that are silent, or those that are not.
pub fn other_nodes(report: &Report, silent: bool) -> BTreeSet<u32> {
    let peers = report.peers.iter();
    let chosen = peers.filter(|peer| (peer.state == PeerState::Silent) == silent);
    let nodes = chosen.map(|peer| peer.node);
    nodes.filter(|node| *node != report.node.node).collect()
}

/// Such as `node 1 of cluster "mbcf", up 5m 3s`.
pub fn headline(node: &report::Node) -> String {
    let uptime = humantime::format_duration(Duration::from_secs(node.uptime_seconds as u64));
    format!(
        "node {} of cluster {:?}, up {uptime}",
        node.node, node.cluster
    )
}

/// Such as "1-3,7".
pub fn ranges(nodes: &BTreeSet<u32>) -> String {
    let nodes = Vec::from_iter(nodes.iter().copied());
    let runs = nodes.chunk_by(|one, next| one + 1 == *next);
    let runs = runs.map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    });
    runs.collect::<Vec<_>>().join(",")
}

fn describe(status: &Status<'_>) -> String {
    let node = status.node;
    let interface = node.interface.as_deref().map(harmless);
    let groups = [("up", &status.nodes_up), ("silent", &status.nodes_silent)];
    let groups = groups.iter().filter(|(_, nodes)| !nodes.is_empty());
    let groups =
        groups.map(|(state, nodes)| format!("{} {state} ({})", nodes.len(), ranges(nodes)));
    let peers = Some(groups.collect::<Vec<_>>().join(", ")).filter(|text| !text.is_empty());
    let standby = node.standby.iter().map(|it| {
        format!(
            "  standby   {} at {}\n",
            harmless(&it.interface),
            harmless(&it.address)
        )
    });
    let secret = match node.secrets.as_slice() {
        [] => "none, so frames are not sealed".into(),
        [only] => format!("{only} seals every frame"),
        [first, rest @ ..] => format!(
            "{first} seals every frame; also accepted: {}",
            rest.join(", ")
        ),
    };
    format!(
        "{headline}
  daemon    mbcfd {version}, process {pid}
  link      {link}{interface} at {address}, frames of up to {frame} bytes
{standby}  secret    {secret}
  peers     {peers}
  tasks     {tasks}, with {lanes}
  sent      {frames_sent} frames, {bytes_sent}, {retransmits} retransmitted
  received  {frames_received} frames, {bytes_received}, {dropped} dropped
  errors    {refused} refused here, {failed} failed from here
",
        headline = headline(node),
        version = harmless(&node.version),
        pid = node.pid,
        link = word(node.link),
        interface = interface.map_or_else(String::new, |name| format!(" on {name}")),
        address = harmless(&node.address),
        standby = standby.collect::<String>(),
        secret = harmless(&secret),
        frame = node.max_frame_size,
        peers = peers
            .as_deref()
            .unwrap_or("none; `mbcfctl doctor` looks for the reason"),
        tasks = status.tasks,
        lanes = units::count(status.direct_lanes, "direct lane"),
        frames_sent = status.frames_sent,
        bytes_sent = units::bytes(status.bytes_sent),
        retransmits = status.retransmits,
        frames_received = status.frames_received,
        bytes_received = units::bytes(status.bytes_received),
        dropped = status.dropped,
        refused = status.refused,
        failed = status.failed,
    )
}
