//! Starting daemons, and joining them into clusters.

use std::fs;

use mbcf_lab::Link;
use mbcf_user::{Error, Fault, PBox};

use crate::model::all_at_once;
use crate::support::daemon::{Daemon, MBCFD};
use crate::support::*;

fn without_daemons(nodes: u16) -> Cluster {
    Cluster::start(config(Link::Ethernet).nodes(nodes).daemons(false))
}

#[track_caller]
fn assert_one_line(daemon: Daemon, cause: &str, cure: &str) {
    let (status, log) = daemon.end();
    assert_eq!((status.code(), log.lines().count()), (Some(1), 1), "{log}");
    assert!(log.contains(cause) && log.contains(cure), "{log}");
}

/// `mbcfd` on a node, with no capabilities but those in `set`.
fn confined(cluster: &Cluster, node: u16, set: &str) -> Daemon {
    let mut command = cluster.command(node, "setpriv");
    command.args(["--inh-caps=-all", "--bounding-set", set, MBCFD]);
    Daemon::spawn(command.args(["--interface", "e0", "--node", &node.to_string()]))
}

#[test]
fn what_stops_a_daemon_gets_one_line_with_the_cure() {
    let cluster = without_daemons(2);
    for (args, cause, cure) in [
        ("--interface eth7", "no interface 'eth7'", "e0"),
        ("--link ethernet", "no interface is named", "--interface"),
        ("--interface e0 --seed 10.66.0.2", "for UDP", "--link udp"),
        (
            "--link udp --insecure --listen 10.66.0.2",
            "not an address of this host",
            "choose",
        ),
        (
            "--link udp --seed 10.66.0.2",
            "cannot be reached",
            "--listen",
        ),
        (
            "--interface e0 --direct-group no-such-group",
            "no-such-group",
            "--direct-group",
        ),
    ] {
        assert_one_line(cluster.mbcfd(1, &format!("--node 1 {args}")), cause, cure);
    }
    assert_one_line(confined(&cluster, 1, "-all"), "CAP_NET_RAW", "setcap");
    cluster.start_daemon(1).unwrap();
    let second = cluster.mbcfd(1, "--node 7 --interface e0");
    assert_one_line(second, "already running", "stop it");
    cluster.attach(1, Via::Daemon);
}

#[test]
fn a_missing_daemon_gets_one_line_with_the_cure() {
    let cluster = without_daemons(1);
    for via in Via::BOTH {
        let error = cluster.options(1, via).attach().unwrap_err();
        assert!(matches!(error, Error::NoDaemon { .. }));
        let text = error.to_string();
        assert!(
            text.contains("start mbcfd") && !text.contains('\n'),
            "{text}"
        );
    }
}

#[test]
fn cap_net_raw_is_the_only_privilege_needed() {
    let cluster = without_daemons(2);
    let daemons = [1, 2].map(|node| confined(&cluster, node, "-all,+net_raw"));
    (1..=2).for_each(|node| cluster.await_daemon(node));
    let status = fs::read_to_string(format!("/proc/{}/status", daemons[0].pid())).unwrap();
    assert!(status.contains("CapEff:\t0000000000002000"), "{status}");
    Path::NETWORK
        .iter()
        .for_each(|path| all_at_once(&cluster.pair(*path)));
}

#[test]
fn a_duplicate_node_number_stops_the_newcomer() {
    for (link, args) in [
        (Link::Ethernet, "--interface e0"),
        (
            Link::Udp,
            "--link udp --insecure --listen 10.66.0.3 --seed 10.66.0.1",
        ),
    ] {
        let cluster = Cluster::start(config(link).nodes(3).daemons(false));
        (1..=2).for_each(|node| cluster.start_daemon(node).unwrap());
        let pair = cluster.pair(Path::NETWORK[0]);
        all_at_once(&pair);
        for node in [1, 2] {
            let (status, log) = cluster.mbcfd(3, &format!("--node {node} {args}")).end();
            assert!(
                !status.success() && log.contains("duplicate node number"),
                "{log}"
            );
            all_at_once(&pair);
        }
    }
}

#[test]
fn udp_listens_on_loopback_unless_told_otherwise() {
    let cluster = without_daemons(1);
    let daemon = cluster.mbcfd(1, "--node 1 --link udp");
    cluster.await_daemon(1);
    let _lane = cluster.attach(1, Via::Lane);
    let table = |name| fs::read_to_string(format!("/proc/{}/net/{name}", daemon.pid())).unwrap();
    let sockets = table("udp");
    let bound = sockets.lines().skip(1);
    let bound = Vec::from_iter(bound.map(|line| line.split_whitespace().nth(1).unwrap()));
    let loopback = format!("{:08X}:", u32::from_ne_bytes([127, 0, 0, 1]));
    assert!(
        bound.contains(&format!("{loopback}{:04X}", 6666).as_str()),
        "{sockets}"
    );
    assert!(
        bound.iter().all(|local| local.starts_with(&loopback)),
        "{sockets}"
    );
    assert!(table("udp6").lines().count() <= 1);
}

#[test]
fn udp_nodes_find_each_other_through_seeds_that_start_late_or_never() {
    let cluster = without_daemons(4);
    let start = |node, seeds| {
        let args =
            format!("--link udp --insecure --node {node} --listen 10.66.0.{node} --seed {seeds}");
        (cluster.mbcfd(node, &args), cluster.await_daemon(node))
    };
    let _daemons = [
        start(1, "10.66.0.4,10.66.0.3"),
        start(2, "10.66.0.3:6666"),
        start(3, "10.66.0.3"),
    ];
    Path::NETWORK
        .iter()
        .for_each(|path| all_at_once(&cluster.pair(*path)));
}

#[test]
fn clusters_on_one_network_ignore_each_other() {
    let cluster = without_daemons(3);
    let _daemons = [(1, 1, "red"), (2, 2, "blue"), (3, 1, "blue")].map(|(place, node, name)| {
        let args = format!("--interface e0 --node {node} --cluster {name} --peer-timeout 3s");
        (cluster.mbcfd(place, &args), cluster.await_daemon(place))
    });
    let region = cluster.attach(2, Via::Daemon).export(8).unwrap();
    let add = PBox::fetch_add(region.handle(), 1u64);
    in_parallel(Via::BOTH, |via| {
        assert_eq!(fault(cluster.attach(1, via).call(&add)), Fault::Unreachable);
    });
    assert_eq!(
        cluster.attach(3, Via::Daemon).call(&add).unwrap().value(),
        0
    );
    assert!(cluster.counter(2, "dropped_foreign_cluster") > 0);
}
