//! The other nodes: whether they answer, what size of frame reaches them, and who is not one of them.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::Result;
use mbcf_daemon::LinkKind;
use mbcf_daemon::report::{Mismatch, Peer, Report, Stranger};
use mbcf_user::PBox;

use super::finding::{Check, Finding};
use super::streams;
use crate::operator::node::Node;
use crate::operator::status::{other_nodes, ranges};
use crate::operator::{ping, units};

const PEERS: Check = Check("peers");
const PATH: Check = Check("path-mtu");

/// How long the nodes get to answer, and then again to find their frame sizes. A node that is well
/// takes milliseconds.
const TIMEOUT: Duration = Duration::from_secs(3);

/// Each ping takes one of a task's slots, of which there are 2048.
const MAX_PINGED: usize = 2000;

pub fn examine(report: &Report, node: &Node) -> Vec<Finding> {
    let known = &other_nodes(report, false) | &other_nodes(report, true);
    let mut findings = match known.is_empty() {
        true => vec![alone(report)],
        false => reach(&known, node).unwrap_or_else(|error| vec![PEERS.error(&error.to_string())]),
    };
    findings.extend(strangers(report));
    findings
}

fn alone(report: &Report) -> Finding {
    let has_other_secret = |it: &Stranger| it.mismatch == Mismatch::Secret;
    let cure = match (report.node.link, report.node.ip()) {
        _ if report.strangers.iter().any(has_other_secret) => "see the check of the secret, below",
        (_, Some(ip)) if ip.is_loopback() => "set listen to an address that other hosts can reach",
        (LinkKind::Udp, _) => {
            "give this node or the others a seed, and let the UDP port through the firewalls"
        }
        (LinkKind::Ethernet, _) => {
            "start mbcfd on another host of this segment; across a router or in a cloud, use link = \"udp\""
        }
    };
    PEERS.warn("no other node has been heard", cure)
}

/// A ping also opens a channel, which then searches for the largest frame that passes.
fn reach(known: &BTreeSet<u32>, node: &Node) -> Result<Vec<Finding>> {
    let (task, start) = (node.attach(false)?, Instant::now());
    let pings = known.iter().take(MAX_PINGED);
    let pings = pings.map(|&to| Ok((to, task.start(&PBox::nop(ping::daemon_of(to)))?)));
    let (mut answered, mut mute) = (BTreeSet::new(), BTreeSet::new());
    for (to, mut pending) in pings.collect::<Result<Vec<_>>>()? {
        match pending.wait_timeout(TIMEOUT.saturating_sub(start.elapsed())) {
            Ok(_) => answered.insert(to),
            Err(_) => mute.insert(to),
        };
    }
    ping::abandon(task);
    let mut findings = vec![match mute.is_empty() {
        true => PEERS.ok(format!(
            "{} answered ({})",
            units::count(answered.len(), "node"),
            ranges(&answered)
        )),
        false => PEERS.fail(
            format!(
                "{} did not answer ({})",
                units::count(mute.len(), "node"),
                ranges(&mute)
            ),
            "run `mbcfctl doctor` there, and check that frames pass in both directions",
        ),
    }];
    let is_pinged = |peer: &Peer| peer.lane | peer.local_lane == 0 && answered.contains(&peer.node);
    let is_probing = |peer: &Peer| is_pinged(peer) && peer.probing;
    let mut report = node.await_report(TIMEOUT, |it| !it.peers.iter().any(is_probing))?;
    report.peers.retain(is_pinged);
    findings.extend(frame_sizes(&report));
    findings.extend(streams::examine(&report, &answered, node)?);
    Ok(findings)
}

fn frame_sizes(report: &Report) -> Vec<Finding> {
    let ours = report.node.max_frame_size;
    let theirs = |peer: &Peer| peer.max_frame_size.unwrap_or(ours);
    let among = |is_chosen: &dyn Fn(&Peer) -> bool| {
        let chosen = report.peers.iter().filter(|peer| is_chosen(peer));
        let smallest = chosen.clone().filter_map(|peer| peer.frame_size).min()?;
        Some((smallest, ranges(&chosen.map(|peer| peer.node).collect())))
    };
    let narrow =
        among(&|peer| peer.frame_size < Some(ours.min(theirs(peer)))).map(|(size, nodes)| {
            PATH.warn(
                format!(
                    "only frames of {size} bytes reach node {nodes}, though both ends take more"
                ),
                "raise the MTU of the switches and routers on the way, or lower that of both ends",
            )
        });
    let unequal = among(&|peer| theirs(peer) != ours).map(|(size, nodes)| {
        PATH.warn(
            format!(
                "node {nodes} has another MTU than this one, and frames are held to {size} bytes"
            ),
            "give every node the same, with `sudo ip link set INTERFACE mtu BYTES`",
        )
    });
    let mut findings = Vec::from_iter(narrow.into_iter().chain(unequal));
    if findings.is_empty() && !report.peers.is_empty() {
        findings.push(PATH.ok(format!(
            "frames of {ours} bytes, the most that this link takes, pass"
        )));
    }
    findings
}

fn strangers(report: &Report) -> [Finding; 2] {
    let ours = report.node.protocol_version;
    let list = |describe: &dyn Fn(&Stranger) -> Option<String>| {
        let all: Vec<_> = report.strangers.iter().filter_map(describe).collect();
        Some(all.join(", ")).filter(|text| !text.is_empty())
    };
    let versions = list(&|it| {
        let theirs = it.protocol_version;
        (theirs != ours).then(|| format!("{} speaks version {theirs}", it.address))
    });
    let clusters = list(&|it| {
        let node = it.node.filter(|_| it.mismatch == Mismatch::Cluster)?;
        Some(format!("node {node} at {}", it.address))
    });
    let (version, cluster) = (Check("version"), Check("cluster"));
    [
        match versions {
            None => version.ok("no frame of another version has come lately"),
            Some(list) => version.warn(
                format!("this node speaks version {ours} of the protocol, but {list}"),
                "install the same release on every host, and restart mbcfd",
            ),
        },
        match clusters {
            None => cluster.ok("no frame of another cluster has come lately"),
            Some(list) => cluster.warn(
                format!("another cluster name is used by {list}"),
                format!(
                    "if that is not meant, set cluster = {:?} there too",
                    report.node.cluster
                ),
            ),
        },
    ]
}
