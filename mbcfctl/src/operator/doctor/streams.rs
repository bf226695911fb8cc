//! Whether large payloads can go on TCP streams, and if not, why.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::Result;
use mbcf_daemon::report::{Carrier, Peer, Report};
use mbcf_proto::stream::Obstacle;

use super::finding::{Check, Finding};
use crate::operator::node::Node;
use crate::operator::status::ranges;

const STREAMS: Check = Check("streams");

/// A daemon gives up on a stream after 2.5 s.
const TIMEOUT: Duration = Duration::from_secs(4);

/// Each try takes one of the daemon's 256 streams for half a minute.
const MAX_TRIED: usize = 32;

/// `answered` are the nodes to which the daemon has a channel.
pub fn examine(report: &Report, answered: &BTreeSet<u32>, node: &Node) -> Result<Vec<Finding>> {
    let tried: BTreeSet<_> = answered.iter().copied().take(MAX_TRIED).collect();
    if tried.is_empty() {
        return Ok(Vec::new());
    }
    if mbcf_user::admin::try_streams(&node.socket(), tried.iter().copied()).is_err() {
        let detail = "this daemon is of a release that sends large payloads in frames";
        return Ok(vec![STREAMS.warn(detail, "upgrade mbcfd, and restart it")]);
    }
    let is_tried = |peer: &&Peer| peer.lane | peer.local_lane == 0 && tried.contains(&peer.node);
    let is_settled = |peer: &Peer| peer.carrier == Carrier::Stream || peer.no_stream.is_some();
    let all_settled = |it: &Report| it.peers.iter().filter(is_tried).all(is_settled);
    let peers = node.await_report(TIMEOUT, all_settled)?.peers;

    let mut by_cause = BTreeMap::<_, BTreeSet<_>>::new();
    for peer in &peers {
        if let Some(cause) = &peer.no_stream {
            by_cause.entry(cause).or_default().insert(peer.node);
        }
    }
    let warning = |(cause, nodes): (&String, BTreeSet<u32>)| {
        let obstacle = Obstacle::ALL.iter().find(|it| it.name() == cause);
        let cause = obstacle.map_or(cause.clone(), Obstacle::to_string);
        let nodes = ranges(&nodes);
        let detail = format!("large payloads to node {nodes} go in slower frames: {cause}");
        STREAMS.warn(detail, cure(obstacle.copied(), report))
    };
    let mut findings: Vec<_> = by_cause.into_iter().map(warning).collect();
    if findings.is_empty() {
        let open = peers
            .iter()
            .filter(is_tried)
            .filter(|peer| is_settled(peer));
        let nodes = ranges(&open.map(|peer| peer.node).collect());
        findings.push(STREAMS.ok(format!("large payloads go on TCP to node {nodes}")));
    }
    Ok(findings)
}

fn cure(obstacle: Option<Obstacle>, report: &Report) -> String {
    let port = report.node.stream_port.unwrap_or(6666);
    let cure = match obstacle {
        Some(Obstacle::Off) => "take stream-port = \"off\" out of this daemon's settings",
        Some(Obstacle::PeerOff) => "take stream-port = \"off\" out of that daemon's settings",
        Some(Obstacle::NoAddress | Obstacle::PeerNoAddress) => {
            "give both interfaces an IPv4 address, or both an IPv6 one; a link-local one will do"
        }
        Some(Obstacle::PortTaken | Obstacle::PeerPortTaken) => {
            "set stream-port there to a port that is free"
        }
        Some(Obstacle::Limit | Obstacle::PeerLimit) => {
            "an engine has at most 256 streams each way, and an eighth of `ulimit -n`; raise that if it is lower"
        }
        Some(Obstacle::PeerTooOld) => "upgrade mbcfd there, and rebuild programs that use lanes",
        Some(Obstacle::UnknownSecret) => "give both nodes the same secret file, and send SIGHUP",
        Some(Obstacle::Refused | Obstacle::Unanswered) => {
            return format!(
                "let that node's stream-port, which is {port} here, through the firewalls for TCP"
            );
        }
        _ => "if that stays so, check that TCP passes between the two with full-sized segments",
    };
    cure.into()
}
