use std::os::fd::AsFd;
use std::panic::{AssertUnwindSafe, catch_unwind};

use mbcf_os::link::{Hub, Link};
use mbcf_os::socket::Connection;
use mbcf_proto::link::Rail;
use nix::sched::{CloneFlags, unshare};

use crate::support::*;

isolated!(
    each_lane_gets_its_own_frames_and_the_daemon_the_rest,
    a_reused_lane_starts_clean_wherever_its_last_owner_died,
    lanes_outlive_their_interface,
    a_lane_works_from_another_namespace,
);

fn open(hub: &mut Hub, expected: u8) -> Link {
    let opened = hub.open_lane().unwrap().unwrap();
    assert_eq!((opened.lane, opened.port), (expected, 0));
    Link::adopt(opened.socket, hub.settings()).unwrap()
}

fn each_lane_gets_its_own_frames_and_the_daemon_the_rest() {
    let (mut a, mut hub, mut daemon) = two_nodes(1500);
    deliver(&mut a, &mut daemon, &mut [frame(1, 60, 0)]);
    let mut lanes: Vec<_> = (1..64).map(|lane| open(&mut hub, lane)).collect();
    assert!(hub.open_lane().unwrap().is_none());
    for (link, lane) in lanes.iter_mut().zip(1..) {
        deliver(&mut a, link, &mut [frame(lane, 60, 0)]);
    }
    assert!(!is_ready(&daemon) && !lanes.iter().any(is_ready));

    drop(lanes.remove(4));
    hub.close_lane(5);
    let runt = frame(1, 60, 0)[..20].to_vec();
    deliver(
        &mut a,
        &mut daemon,
        &mut [frame(5, 60, 0), frame(65, 60, 0), runt],
    );
    deliver(&mut a, &mut open(&mut hub, 5), &mut [frame(5, 60, 1)]);
}

fn a_reused_lane_starts_clean_wherever_its_last_owner_died() {
    let (mut a, mut hub, _daemon) = two_nodes(1500);
    run("ip link set va mtu 9000");
    run("ip link set vb mtu 9000");
    for (unread, len) in [(1, 60), (7, 9000), (5000, 60), (300, 1514), (1, 9000)] {
        let mut lane = open(&mut hub, 1);
        assert!(!is_ready(&lane));
        deliver(
            &mut a,
            &mut lane,
            &mut [frame(1, 60, unread), frame(1, 9000, unread)],
        );

        send(&mut a, B, &mut vec![frame(1, len, 0); unread]);
        assert!(becomes_ready(&lane));
        let die_mid_frame = || lane.receive(1, |_, _| panic!("killed"));
        assert!(catch_unwind(AssertUnwindSafe(die_mid_frame)).is_err());
        // This only unmaps and closes, as a death would.
        drop(lane);
        hub.close_lane(1);
    }
}

fn lanes_outlive_their_interface() {
    make_veth(1500);
    let (mut hub_a, mut a) = Hub::ethernet(&["va"]).unwrap();
    let (mut hub, daemon) = Hub::ethernet(&["vb"]).unwrap();
    let mut links = [daemon, open(&mut hub, 1), open(&mut hub, 2)];
    let check = |a: &mut Link, links: &mut [Link]| {
        for (link, lane) in links.iter_mut().zip(0..) {
            deliver(a, link, &mut [frame(lane, 60, 0)]);
            send(link, A, &mut [frame(0, 60, 0)]);
            collect(a, B, 1);
        }
    };

    run("ip link set vb down");
    send(&mut links[1], A, &mut [frame(0, 60, 0)]);
    assert_eq!(links[1].send_errors(), 1);
    assert!(!links.iter().any(is_ready));
    run("ip link set vb up");
    wait_until_up("va");
    wait_until_up("vb");
    assert_eq!(hub.refresh(), None);
    check(&mut a, &mut links);

    run("ip link delete vb");
    assert_eq!(hub.refresh(), None);
    assert!(!links.iter().any(is_ready) && !is_ready(&hub.watcher().unwrap()));
    make_veth(1400);
    a.update(hub_a.refresh().unwrap());
    let settings = hub.refresh().unwrap();
    links.iter_mut().for_each(|link| link.update(settings));
    assert_eq!(links[2].max_frame(), 1414);
    check(&mut a, &mut links);

    run("ip link set vb address 02:00:00:00:00:0c");
    assert_eq!(
        hub.refresh().unwrap().mac(Rail::FIRST),
        [2, 0, 0, 0, 0, 0xc]
    );
}

fn a_lane_works_from_another_namespace() {
    let (mut a, mut hub, _daemon) = two_nodes(1500);
    let (daemon, task) = Connection::pair().unwrap();
    daemon
        .send(b"lane", &[hub.open_lane().unwrap().unwrap().socket.as_fd()])
        .unwrap();
    let settings = hub.settings();
    let task = std::thread::spawn(move || {
        unshare(CloneFlags::CLONE_NEWNET).unwrap();
        drop_capabilities();
        let mut fds = Vec::new();
        task.receive(&mut [0; 4], &mut fds).unwrap();
        let mut link = Link::adopt(fds.remove(0), settings).unwrap();
        let mut echo = collect(&mut link, A, 1);
        send(&mut link, A, &mut echo);
    });
    let mut frames = [frame(1, 100, 7)];
    send(&mut a, B, &mut frames);
    assert_eq!(collect(&mut a, B, 1)[0][12..], frames[0][12..]);
    task.join().unwrap();
}
