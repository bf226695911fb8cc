//! Networks that misbehave.

use std::sync::atomic::Ordering::Acquire;
use std::thread;
use std::time::{Duration, Instant};

use mbcf_lab::{Link, Signal, Throttle};
use mbcf_user::{Fence, PBox};

use crate::model::all_at_once;
use crate::support::*;
use crate::transfers::{around_fragments, sweep};

const LINKS: [Link; 2] = [Link::Ethernet, Link::Udp];

/// Every path works, and `peers` says that frames of nearly `mtu` bytes, and no more, are in use.
fn check_frame_size(cluster: &Cluster, mtu: u64) {
    let pairs = Path::NETWORK.map(|path| cluster.pair(path));
    in_parallel(&pairs, |pair| {
        sweep(pair, around_fragments(mtu as usize).chain([300_000]));
    });
    for node in [1, 2] {
        let mut mbcfctl = cluster.command(node, "mbcfctl");
        let output = mbcfctl.args(["peers", "--json"]).output().unwrap();
        let peers: Vec<serde_json::Value> = serde_json::from_slice(&output.stdout).unwrap();
        let remote = peers.iter().filter(|peer| peer["node"] != node);
        let sizes: Vec<_> = remote.map(|peer| peer["frame_size"].as_u64()).collect();
        assert_eq!(sizes.len(), pairs.len(), "{peers:?}");
        let fits = |size: &Option<u64>| (mtu * 3 / 4..=mtu + 14).contains(&size.unwrap());
        assert!(sizes.iter().all(fits), "{peers:?}");
    }
}

#[test]
fn jumbo_frames_are_used_where_they_pass() {
    for link in LINKS {
        check_frame_size(&Cluster::start(config(link).mtu(9000).offload(false)), 9000);
    }
}

#[test]
fn nodes_with_different_mtus_agree_on_the_smaller() {
    for (link, small_node) in LINKS.into_iter().flat_map(|link| [(link, 1), (link, 2)]) {
        let cluster = Cluster::start(config(link).mtu(9000).offload(false).daemons(false));
        cluster.set_mtu(small_node, 1500).unwrap();
        (1..=2).for_each(|node| cluster.start_daemon(node).unwrap());
        check_frame_size(&cluster, 1500);
    }
}

#[test]
fn a_switch_that_drops_jumbo_frames_is_found_out() {
    in_parallel(LINKS, |link| {
        let cluster = Cluster::start(config(link).mtu(9000).offload(false).switch(true));
        cluster.set_switch_mtu(1500).unwrap();
        check_frame_size(&cluster, 1500);
    });
}

#[test]
fn frames_that_come_back_take_effect_once() {
    let cluster = Cluster::start(config(Link::Ethernet).switch(true).daemons(false));
    cluster.set_hairpin(true).unwrap();
    (1..=2).for_each(|node| cluster.start_daemon(node).unwrap());
    Path::all().for_each(|path| all_at_once(&cluster.pair(path)));
    assert!(cluster.counter(1, "dropped_own_frame") > 0);
    assert!(!cluster.daemon_log(1).contains("duplicate"));
}

#[test]
fn two_daemons_can_share_the_loopback_interface() {
    let cluster = Cluster::start(config(Link::Ethernet).daemons(false));
    let _daemons = [1, 2].map(|node| {
        let socket = cluster.socket(node);
        let args = format!("--interface lo --node {node} --socket {}", socket.display());
        (cluster.mbcfd(1, &args), cluster.await_daemon(node))
    });
    for path in Path::NETWORK {
        all_at_once(&cluster.pair(path));
    }
}

fn survives(disturb: impl Fn(&Cluster) + Sync) {
    in_parallel(LINKS, |link| {
        let cluster = Cluster::start(config(link).switch(true).offload(false));
        carries_on(&cluster, &disturb);
    });
}

/// Every path carries a checked stream of operations before, during and after `disturb`.
pub fn carries_on(cluster: &Cluster, disturb: impl Fn(&Cluster) + Sync) {
    const LEN: usize = 20_000;
    let link = cluster.link();
    let pairs = Path::NETWORK.map(|path| cluster.pair(path));
    let regions = pairs
        .each_ref()
        .map(|pair| pair.target.export(8 + LEN).unwrap());
    let count = |n: usize| regions[n].atomic_u64(0).load(Acquire);
    thread::scope(|scope| {
        let disturber = scope.spawn(|| {
            eventually("traffic flows", || (0..4).all(|n| count(n) > 0));
            disturb(cluster);
        });
        in_parallel(0..4, |n| {
            let (sender, remote) = (&pairs[n].sender, regions[n].handle());
            let (mut round, mut afterwards) = (0, 0);
            while afterwards < 3 {
                let data = noise(round, LEN);
                let write = PBox::write_add(remote.at(8), &data, remote, 1);
                sender.post(&write).unwrap();
                let outcome = sender.fence_on(Fence::ALL, HANG);
                outcome.unwrap_or_else(|error| panic!("{link:?} {:?}: {error}", pairs[n].path));
                round += 1;
                assert_eq!(count(n), round);
                assert_same(&regions[n].to_vec(8..), &data, round);
                afterwards += usize::from(disturber.is_finished());
            }
        });
    });
}

#[test]
fn traffic_resumes_after_the_interface_was_down() {
    survives(|cluster| {
        for node in [1, 2] {
            let pid = cluster.daemon_pid(node).unwrap();
            cluster.set_link_up(node, false).unwrap();
            let (start, before) = (Instant::now(), process::cpu_time(pid));
            thread::sleep(Duration::from_millis(500));
            let (spent, elapsed) = (process::cpu_time(pid) - before, start.elapsed());
            cluster.set_link_up(node, true).unwrap();
            assert!(spent < elapsed / 4, "the daemon spins: {spent:?}");
        }
    });
}

#[test]
fn traffic_resumes_after_the_interface_was_made_again() {
    survives(|cluster| {
        for node in [1, 2] {
            cluster.recreate_link(node).unwrap();
            thread::sleep(10 * MOMENT);
        }
    });
}

#[test]
fn traffic_goes_on_when_the_mtu_shrinks() {
    survives(|cluster| (1..=2).for_each(|node| cluster.set_mtu(node, 1300).unwrap()));
}

#[test]
fn traffic_goes_on_when_a_switch_starts_to_drop_large_frames() {
    survives(|cluster| cluster.set_switch_mtu(1300).unwrap());
}

#[test]
fn a_port_of_a_bridge_stands_for_the_bridge() {
    let cluster = Cluster::start(config(Link::Ethernet));
    cluster.stop_daemon(2, Signal::SIGTERM).unwrap();
    let mut enslave = cluster.command(2, "sh");
    enslave.args([
        "-ec",
        "ip link add br1 up type bridge; ip link set e0 master br1",
    ]);
    assert!(enslave.status().unwrap().success());
    cluster.start_daemon(2).unwrap();
    for path in Path::NETWORK {
        sweep(&cluster.pair(path), [8, 100_000]);
    }
    assert_eq!(cluster.report(2)["interface"], "br1");
    assert!(cluster.daemon_log(2).contains(r#""e0" is a port of "br1""#));
}

#[test]
fn closing_behind_a_full_send_queue_delivers_everything() {
    in_parallel(LINKS, |link| {
        let cluster = Cluster::start(config(link).offload(false));
        let throttle = Throttle::new(40_000_000, 8000);
        cluster.throttle_from(1, Some(throttle)).unwrap();
        for path in Path::NETWORK {
            let Pair { sender, target, .. } = cluster.pair(path);
            let (region, data) = (target.export(8 + 300_000).unwrap(), noise(8, 300_000));
            for (n, piece) in data.chunks(1000).enumerate() {
                let to = region.handle().at(8 + 1000 * n);
                sender
                    .post(&PBox::write_add(to, piece, region.handle(), 1))
                    .unwrap();
            }
            sender.close().unwrap();
            assert_eq!(region.atomic_u64(0).load(Acquire), 300);
            assert_same(&region.to_vec(8..), &data, path);
        }
    });
}

#[test]
fn eight_senders_share_a_shallow_queue() {
    const ROUNDS: u64 = 40;
    let cases = LINKS.map(|link| Via::BOTH.map(|via| (link, via)));
    in_parallel(cases.concat(), |(link, via)| {
        let cluster = Cluster::start(config(link).nodes(9).offload(false));
        let throttle = Throttle::new(40_000_000, 32_000);
        cluster.throttle_to(9, Some(throttle)).unwrap();
        let region = cluster.attach(9, via).export(1 << 16).unwrap();
        let progress = |n: usize| region.atomic_u64(8 * n).load(Acquire);
        let senders = (0..8).map(|n| (n, cluster.attach(n as u16 + 1, Via::BOTH[n % 2])));
        let slowest = in_parallel(senders.collect::<Vec<_>>(), |(n, task)| {
            let remote = region.handle();
            let write = PBox::write_add(remote.at(64), &[0; 16_000], remote.at(8 * n), 1);
            (0..ROUNDS).for_each(|_| task.post(&write).unwrap());
            task.fence_on(Fence::ALL, HANG).unwrap();
            (0..8).map(progress).min().unwrap()
        });
        assert!((0..8).all(|n| progress(n) == ROUNDS));
        // By the time that half had finished, nobody had been shut out.
        let starved = slowest.iter().filter(|least| **least == 0).count();
        assert!(starved < 4, "{slowest:?}");
        assert!((1..=9).all(|node| cluster.counter(node, "peers_lost") == 0));
    });
}
