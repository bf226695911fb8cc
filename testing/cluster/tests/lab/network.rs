//! The network and its faults, judged by the frames that really pass.

use std::fs;
use std::net::UdpSocket;

use mbcf_lab::{Error, Lab, Link, MAX_NODES, Throttle};
use nix::sys::socket::{setsockopt, sockopt};

use crate::probe::{connect, deliveries, frame, raw, receive, udp, udp_pair};
use crate::{config, start, stdout_of};

/// The very first datagram must pass each way, over IPv4 and IPv6.
fn assert_connected(lab: &Lab, one: u16, other: u16) {
    let ipv6 = connect(
        udp(lab, one, lab.ipv6(one)),
        udp(lab, other, lab.ipv6(other)),
    );
    for (here, there) in [udp_pair(lab, one, other), ipv6] {
        here.send(b"there").unwrap();
        assert_eq!(receive(&there), 5);
        there.send(b"back").unwrap();
        assert_eq!(receive(&here), 4);
    }
}

/// Sends `count` copies of `datagram`, whether or not the kernel takes them.
fn flood(socket: &UdpSocket, datagram: &[u8], count: usize) -> usize {
    (0..count).filter(|_| socket.send(datagram).is_ok()).count()
}

#[test]
fn nodes_reach_each_other_over_a_cable_and_through_a_switch() {
    assert_connected(&start(config(2)), 1, 2);
    assert_connected(&start(config(4)), 2, 4);
}

#[test]
fn the_largest_lab_works() {
    assert_connected(&start(config(MAX_NODES)), 1, MAX_NODES);
}

#[test]
fn loss_is_random_silent_and_adjustable() {
    for nodes in [2, 3] {
        let lab = start(config(nodes).loss(30.0));
        let (one, two) = udp_pair(&lab, 1, 2);
        let (raw_one, raw_two) = (raw(&lab, 1), raw(&lab, 2));
        // Each range is over ten standard deviations wide on either side.
        for (from, to) in [(&one, &two), (&two, &one), (&raw_one, &raw_two)] {
            let arrived = deliveries(from, to, &frame(50), 4000);
            assert!((2500..3100).contains(&arrived), "{arrived} of 4000");
        }
        for (percent, expected) in [(100.0, 0..=0), (0.0, 4000..=4000), (80.0, 540..=1060)] {
            lab.set_loss(percent).unwrap();
            let arrived = deliveries(&one, &two, b"x", 4000);
            assert!(expected.contains(&arrived), "{arrived} at {percent}%");
        }
    }
}

#[test]
fn a_link_goes_down_and_comes_back() {
    for nodes in [2, 3] {
        let lab = start(config(nodes));
        let one = raw(&lab, 1);
        one.send(&frame(50)).unwrap();
        lab.set_link_up(1, false).unwrap();
        let refusal = one.send(&frame(50)).unwrap_err();
        assert_eq!(refusal.raw_os_error(), Some(libc::ENETDOWN));
        lab.set_link_up(1, true).unwrap();
        assert_connected(&lab, 1, 2);
    }
}

#[test]
fn a_recreated_link_is_new_but_keeps_its_settings() {
    for nodes in [2, 3] {
        let lab = start(config(nodes).mtu(9000).loss(100.0));
        let old = raw(&lab, 2);
        lab.recreate_link(2).unwrap();
        assert!(old.send(&frame(50)).is_err());
        let (one, two) = (raw(&lab, 1), raw(&lab, 2));
        assert_eq!(deliveries(&one, &two, &frame(9000), 5), 0);
        lab.set_loss(0.0).unwrap();
        assert_eq!(deliveries(&one, &two, &frame(9000), 5), 5);
        assert_connected(&lab, 1, 2);
    }
}

#[test]
fn a_smaller_mtu_on_the_way_swallows_large_frames() {
    let lab = start(config(2).switch(true).mtu(9000));
    let (one, two) = (raw(&lab, 1), raw(&lab, 2));
    let passing = || [1500, 9000].map(|size| deliveries(&one, &two, &frame(size), 1));
    assert_eq!(passing(), [1, 1]);
    lab.set_mtu(2, 1500).unwrap();
    assert_eq!(passing(), [1, 0]);

    // Going below IPv6's minimum must not cost the node its address for good.
    lab.set_mtu(2, 576).unwrap();
    lab.set_mtu(2, 9000).unwrap();
    assert_connected(&lab, 1, 2);

    lab.set_switch_mtu(1500).unwrap();
    assert_eq!(passing(), [1, 0]);
    assert_eq!(deliveries(&one, &two, &frame(1501), 1), 0);

    // An offloaded packet stands or falls by the size of its segments.
    let (one, two) = udp_pair(&lab, 1, 2);
    for (segment, expected) in [(1000, 8), (4000, 0)] {
        setsockopt(&one, sockopt::UdpGsoSegment, &segment).unwrap();
        assert_eq!(deliveries(&one, &two, &[0; 8000], 1), expected);
    }
}

#[test]
fn a_hairpin_switch_returns_broadcasts() {
    let lab = start(config(3));
    let one = raw(&lab, 1);
    assert_eq!(deliveries(&one, &one, &frame(50), 3), 0);
    lab.set_hairpin(true).unwrap();
    assert_eq!(deliveries(&one, &one, &frame(50), 3), 3);
}

#[test]
fn offload_decides_whether_packets_are_cut_up() {
    let lab = start(config(2).offload(false));
    let (one, two) = udp_pair(&lab, 1, 2);
    setsockopt(&one, sockopt::UdpGsoSegment, &1000).unwrap();
    setsockopt(&two, sockopt::UdpGroSegment, &true).unwrap();
    assert_eq!(deliveries(&one, &two, &[0; 8000], 1), 8);
    lab.set_offload(true).unwrap();
    assert_eq!(deliveries(&one, &two, &[0; 8000], 1), 1);
}

#[test]
fn a_throttled_queue_overflows() {
    // One frame in eight seconds, so that the speed of this machine does not matter.
    let crawl = Some(Throttle::new(1000, 4000));
    let lab = start(config(3));
    let (one, two) = (raw(&lab, 1), raw(&lab, 2));

    lab.throttle_from(1, crawl).unwrap();
    let accepted = flood(&one, &frame(1000), 50);
    assert!((1..25).contains(&accepted), "{accepted} of 50");
    lab.throttle_from(1, None).unwrap();
    assert!(deliveries(&one, &two, &frame(1000), 50) >= 50);

    lab.throttle_to(2, crawl).unwrap();
    let arrived = deliveries(&one, &two, &frame(1000), 50);
    assert!((1..25).contains(&arrived), "{arrived} of 50");
    lab.throttle_to(2, None).unwrap();
    assert!(deliveries(&one, &two, &frame(1000), 50) >= 50);
}

#[test]
fn impossible_faults_are_refused() {
    let (pair, loopback) = (start(config(2)), start(config(2).link(Link::Loopback)));
    for (outcome, hint) in [
        (pair.set_loss(f64::NAN), "0 to 100"),
        (pair.set_mtu(1, 10), "68 to 65535"),
        (pair.set_link_up(0, false), "no node 0"),
        (pair.recreate_link(3), "no node 3"),
        (pair.set_hairpin(true), "switch"),
        (
            pair.throttle_from(1, Some(Throttle::new(0, 1))),
            "nothing pass",
        ),
        (loopback.set_loss(1.0), "loopback"),
    ] {
        let refused = matches!(&outcome, Err(Error::Invalid(text)) if text.contains(hint));
        assert!(refused, "{outcome:?}");
    }
    assert_connected(&pair, 1, 2);
}

#[test]
fn pinned_nodes_take_the_allowed_cpus_in_turn() {
    let allowed = nix::sched::sched_getaffinity(nix::unistd::Pid::this()).unwrap();
    let cpus = (0..nix::sched::CpuSet::count()).filter(|&cpu| allowed.is_set(cpu).unwrap());
    let lab = start(config(3).pin(true));
    for (node, cpu) in (1..=3).zip(cpus.cycle()) {
        // By way of node 1, whose own pinning must not narrow the choice.
        let arguments = ["on", &node.to_string(), "cat", "/proc/self/status"];
        let status = stdout_of(lab.command(1, "mbcfctl").args(arguments));
        assert!(
            status.contains(&format!("Cpus_allowed_list:\t{cpu}\n")),
            "{status}"
        );
    }
}

#[test]
fn a_loopback_lab_stays_in_our_namespace() {
    let lab = start(config(2).link(Link::Loopback));
    let theirs = stdout_of(lab.command(2, "readlink").arg("/proc/self/ns/net"));
    let ours = fs::read_link("/proc/self/ns/net").unwrap();
    assert_eq!(theirs.trim(), ours.as_os_str());
    assert!(lab.ip(1).is_loopback());
    assert_ne!(lab.endpoint(1), lab.endpoint(2));
}
