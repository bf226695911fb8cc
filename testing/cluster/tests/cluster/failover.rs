//! Nodes with two interfaces.

use mbcf_lab::Link;
use serde_json::Value;

use crate::network_faults::carries_on;
use crate::support::*;
use crate::transfers::sweep;

fn channels(cluster: &Cluster, node: u16) -> Vec<Value> {
    let mut peers = cluster.report(node)["peers"].as_array().unwrap().clone();
    peers.retain(|peer| peer["node"] != node);
    peers
}

/// Waits until both nodes show a channel for each of the four paths, all on one interface.
fn await_all_on(cluster: &Cluster, interface: &str, state: &str) {
    for node in 1..=2 {
        eventually(&format!("node {node} is {state} on {interface}"), || {
            let is_there = |peer: &&Value| peer["interface"] == interface && peer["state"] == state;
            channels(cluster, node).iter().filter(is_there).count() == 4
        });
    }
}

#[test]
fn a_link_that_is_cut_loses_nothing_and_is_used_again_when_it_returns() {
    in_parallel([false, true], |secret| {
        let config = config(Link::Ethernet).switch(true).standby(true);
        let cluster = Cluster::start(config.secret(secret).loss(2.0));
        carries_on(&cluster, |cluster| {
            // Node 1 keeps its carrier, and sees only silence.
            cluster.set_link_up(2, false).unwrap();
            await_all_on(cluster, "e1", "failover");
            cluster.set_link_up(2, true).unwrap();
            await_all_on(cluster, "e0", "up");
            cluster.set_standby_up(1, false).unwrap();
        });
        assert_eq!(cluster.counter(1, "peers_lost"), 0);
    });
}

#[test]
fn nodes_meet_on_the_standby_and_hold_frames_to_its_smaller_mtu() {
    let cluster = Cluster::start(config(Link::Ethernet).standby(true).daemons(false));
    (1..=2).for_each(|node| cluster.set_mtu(node, 9000).unwrap());
    cluster.set_link_up(1, false).unwrap();
    (1..=2).for_each(|node| cluster.start_daemon(node).unwrap());
    Path::NETWORK
        .iter()
        .for_each(|path| sweep(&cluster.pair(*path), [100_000]));
    let report = cluster.report(1);
    assert_eq!(report["max_frame_size"], 1512);
    assert_eq!(report["standby"][0]["address"], "02:66:01:00:00:01");
    assert_eq!(channels(&cluster, 1)[0]["address"], "02:66:01:00:00:02");
}
