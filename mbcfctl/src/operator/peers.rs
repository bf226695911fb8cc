//! `mbcfctl peers`.

use std::process::ExitCode;

use anyhow::Result;
use mbcf_daemon::report::Peer;

use super::node::Node;
use super::units;
use crate::output::{harmless, word};
use crate::table::{cell, table};

#[derive(clap::Args)]
#[command(
    after_help = "There is a row for each channel: LANE is the peer's lane and FROM is this node's, with 0 for
the daemon. A node with which nothing has been exchanged has no figures yet. CARRIER is what
carries large payloads: a TCP stream or frames, with the reason if a stream could not be had.

Examples:
  mbcfctl peers
  mbcfctl peers --json"
)]
pub struct Args {}

pub fn run(Args {}: Args, node: &Node) -> Result<ExitCode> {
    let peers = node.report()?.peers;
    node.show(&peers, || describe(&peers))
}

pub fn describe(peers: &[Peer]) -> String {
    let headings = [
        ">NODE", ">LANE", ">FROM", "STATE", ">RTT", ">FRAME", ">WINDOW", ">RETRANS", "CARRIER",
        "ADDRESS",
    ];
    let row = |peer: &Peer| {
        [
            peer.node.to_string(),
            peer.lane.to_string(),
            peer.local_lane.to_string(),
            word(peer.state),
            cell(peer.round_trip_us.map(units::micros)),
            cell(peer.frame_size),
            cell(peer.window),
            peer.retransmits.to_string(),
            match &peer.no_stream {
                Some(cause) => format!("frames:{}", harmless(cause)),
                None => word(peer.carrier),
            },
            match &peer.interface {
                Some(name) => format!("{} on {}", cell(peer.address.as_ref()), harmless(name)),
                None => cell(peer.address.as_ref()),
            },
        ]
    };
    table(headings, peers.iter().map(row))
}
