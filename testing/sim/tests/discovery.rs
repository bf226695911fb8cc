//! Finding nodes, and the frame size that reaches them. Odd seeds run on Ethernet, even on UDP.

use std::process::Command;

use mbcf_engine::Nanos;
use mbcf_proto::control::Capacity;
use mbcf_proto::{Flags, Lane, NodeId, Op, Status};
use mbcf_sim::{Cluster, for_seeds};

const STANDARD: Capacity = Capacity {
    frame: 1514,
    window: 64,
};

fn nop(cluster: &mut Cluster, sender: usize, target: usize) -> Status {
    cluster.call(
        sender,
        &cluster.tasks[target].target(Op::Nop, Flags::empty(), 0, 0),
    )
}

#[test]
fn every_node_finds_every_other_despite_loss() {
    for_seeds(6, |seed| {
        let mut cluster = Cluster::plain(seed, 12);
        cluster.network.network_faults.loss = 20;
        cluster.run_for(Nanos::millis(10_000));
        for host in 0..12 {
            let link = cluster.network.link;
            let mut found: Vec<_> = cluster.engine(host).nodes().collect();
            found.sort_by_key(|(node, _)| *node);
            let others = (0..12).filter(|other| *other != host);
            let expected: Vec<_> = others
                .map(|other| (NodeId(other as u32 + 1), link.address(other, 0)))
                .collect();
            assert_eq!(found, expected);
            assert_eq!(cluster.engine(host).take_duplicate(), None);
        }
    });
}

#[test]
fn lanes_and_daemons_reach_each_other_from_the_start() {
    for_seeds(2, |seed| {
        let mut cluster = Cluster::plain(seed, 3);
        (0..3).for_each(|host| _ = cluster.attach(host, Lane(5)));
        for pair in (0..36).rev() {
            assert_eq!(nop(&mut cluster, pair / 6, pair % 6), Ok(1));
        }
        assert!(cluster.now < Nanos::millis(100));
    });
}

#[test]
fn of_two_daemons_with_one_number_only_the_later_is_told_to_stop() {
    for_seeds(8, |seed| {
        let mut cluster = Cluster::plain(seed, 2);
        cluster.run_for(Nanos::millis(500));
        let first = cluster.random.usize(..2);
        let host = cluster.add_host(cluster.tasks[first].node, STANDARD);
        let later = cluster.attach(host, Lane::DAEMON);
        cluster.run_for(Nanos::millis(500));
        let link = cluster.network.link;
        let [seen_by_first, seen_by_later] = [first, later].map(|task| {
            let duplicate = cluster.engine(task).take_duplicate().unwrap();
            (duplicate.address, duplicate.is_senior)
        });
        assert_eq!(seen_by_first, (link.address(host, 0), false));
        assert_eq!(seen_by_later, (link.address(first, 0), true));
    });
}

#[test]
fn its_own_earlier_life_does_not_stop_a_daemon() {
    for_seeds(2, |seed| {
        let mut cluster = Cluster::plain(seed, 2);
        cluster.network.network_faults.echo = 100;
        cluster.run_for(Nanos::millis(5000));
        cluster.restart(1, None);
        let task = cluster.attach(1, Lane::DAEMON);
        for mut packet in cluster.network.archive.clone() {
            packet.host = 1;
            cluster.network.schedule(cluster.now, packet);
        }
        cluster.run_for(Nanos::millis(500));
        assert!(
            cluster
                .engine(task)
                .take_duplicate()
                .is_none_or(|other| !other.is_senior)
        );
        assert_eq!(nop(&mut cluster, 0, task), Ok(1));
    });
}

#[test]
fn frames_grow_to_the_largest_that_passes() {
    for_seeds(40, |seed| {
        let mut cluster = Cluster::new(seed);
        let ends = [9014, cluster.random.choice([300, 1514, 9014]).unwrap()];
        let odd = cluster.random.usize(512..9014);
        cluster.network.mtu = cluster.random.choice([1514, 9014, odd]).unwrap();
        for (node, frame) in (1..).zip(ends) {
            let host = cluster.add_host(NodeId(node), Capacity { frame, ..STANDARD });
            cluster.attach(host, Lane::DAEMON);
        }
        assert_eq!(nop(&mut cluster, 0, 1), Ok(1));
        cluster.run_for(Nanos::millis(2000));
        for task in 0..2 {
            let expected = cluster.network.mtu.min(ends[1] as usize) / 4 * 4;
            assert_eq!(
                cluster.engine(task).peers().next().unwrap().1.frame_size,
                expected as u32
            );
        }
    });
}

#[test]
fn an_idle_cluster_sends_only_its_announcements() {
    for_seeds(2, |seed| {
        let mut cluster = Cluster::plain(seed, 2);
        assert_eq!(nop(&mut cluster, 0, 1), Ok(1));
        cluster.run_for(Nanos::millis(10_000));
        let before = cluster.engine(1).counters().frames_sent;
        cluster.run_for(Nanos::millis(60_000));
        assert_eq!(cluster.engine(1).counters().frames_sent - before, 30);
    });
}

/// What the simulator's program prints. It fails if a run misses its bound.
fn mbcf_sim(arguments: &str) -> String {
    let mut command = Command::new(env!("CARGO_BIN_EXE_mbcf-sim"));
    let output = command.args(arguments.split(' ')).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn an_idle_peer_costs_less_than_a_kibibyte() {
    mbcf_sim("peers --nodes 1100");
}

#[test]
fn an_idle_node_hears_twenty_announcements_and_fifty_heartbeats_a_second() {
    for link in ["", " --udp"] {
        let printed = mbcf_sim(&format!("traffic --nodes 200 --owners 1{link}"));
        let frames_in = |label| {
            let row = printed.lines().find_map(|line| line.strip_prefix(label));
            let first = row.unwrap().split_whitespace().next();
            first.unwrap().parse::<f64>().unwrap()
        };
        // A heartbeat is a message, a reply and an acknowledgement.
        assert!(
            frames_in("a node with a key") < 20.0 + 3.0 * 50.0,
            "{printed}"
        );
        assert!(
            (19.0..22.0).contains(&frames_in("any other node")),
            "{printed}"
        );
    }
}

#[test]
fn nodes_that_all_keep_each_other_waiting_do_not_flood_the_segment() {
    const NODES: usize = 40;
    let mut cluster = Cluster::plain(1, NODES as u32 + 1);
    cluster.run_for(Nanos::millis(5000));
    let pairs = (0..NODES * NODES).map(|pair| (pair / NODES, pair % NODES));
    cluster.network.cuts.extend(pairs.clone());
    for (sender, target) in pairs {
        let nop = cluster.tasks[target].target(Op::Nop, Flags::empty(), 0, 0);
        cluster.submit(sender, &nop);
    }
    cluster.run_for(Nanos::millis(1000));
    let before = cluster.engine(NODES).counters().frames_received;
    cluster.run_for(Nanos::millis(1000));
    // The bystander hears 25 searches a second from each node, and its announcements.
    let heard = cluster.engine(NODES).counters().frames_received - before;
    assert!(heard <= 27 * NODES as u64, "{heard}");

    cluster.network.heal();
    cluster.settle(Nanos::millis(1000));
    assert!((0..NODES).all(|task| cluster.engine(task).peers().count() == NODES - 1));
}
