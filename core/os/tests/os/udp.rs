use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsFd;

use mbcf_os::link::{Hub, Link, LinkError};
use mbcf_proto::link::{Address, MAX_FRAME};

use crate::support::*;

isolated!(
    frames_keep_their_bounds_with_and_without_offload,
    runs_cross_the_stack_as_one_packet,
    a_route_that_refuses_segmentation_still_carries_frames,
    a_dual_stack_socket_speaks_plain_ipv4,
    frames_beyond_the_mtu_are_lost_not_fragmented,
    the_queue_holds_its_capacity,
    icmp_errors_and_rubbish_leave_the_link_quiet,
    lanes_get_ports_of_their_own,
    errors_name_their_cure,
);

fn socket_address(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

fn at(text: &str) -> Address {
    Address::Udp(socket_address(text))
}

fn listen(text: &str) -> (Link, Address) {
    (Hub::udp(socket_address(text), None).unwrap().1, at(text))
}

fn frames(sizes: &[usize]) -> Vec<Vec<u8>> {
    sizes
        .iter()
        .enumerate()
        .map(|(i, &len)| frame(0, len, i))
        .collect()
}

fn frames_keep_their_bounds_with_and_without_offload() {
    let patterns: [&[usize]; 4] = [
        &[60],
        &[100; 64],
        &[9000; 9],
        &[1400, 1400, 1400, 50, 50, 1400, 60, MAX_FRAME, MAX_FRAME, 99],
    ];
    for host in ["127.0.0.1", "[::1]"] {
        for plain in [[false, false], [false, true], [true, false], [true, true]] {
            let (mut a, from) = listen(&format!("{host}:7001"));
            let (mut b, to) = listen(&format!("{host}:7002"));
            assert_eq!((b.port(), b.max_frame()), (7002, MAX_FRAME));
            for (link, _) in [&mut a, &mut b]
                .into_iter()
                .zip(plain)
                .filter(|(_, plain)| *plain)
            {
                link.disable_offload();
            }
            for sizes in patterns {
                send(&mut a, to, &mut frames(sizes));
                assert!(
                    collect(&mut b, from, sizes.len()) == frames(sizes),
                    "{plain:?} {sizes:?}"
                );
            }
            assert!(a.send_errors() == 0 && !is_ready(&b) && closes_on_exec(&b));
        }
    }
}

fn runs_cross_the_stack_as_one_packet() {
    let ((mut a, _), (mut b, to)) = (listen("127.0.0.1:7001"), listen("127.0.0.1:7002"));
    send(&mut a, to, &mut frames(&[1000; 20]));
    assert!(becomes_ready(&b));
    assert_eq!(b.receive(1, |_, frame| assert_eq!(frame.len(), 1000)), 20);
}

fn a_route_that_refuses_segmentation_still_carries_frames() {
    let ((mut a, from), (mut b, to)) = (listen("127.0.0.1:7001"), listen("127.0.0.1:7002"));
    // Linux will not segment for a socket that sends no checksums.
    let (fd, on) = (std::os::fd::AsRawFd::as_raw_fd(&a.as_fd()), 1i32);
    // SAFETY: the option is an integer.
    let set = unsafe {
        libc::setsockopt(
            fd,
            libc::SOL_SOCKET,
            libc::SO_NO_CHECK,
            (&raw const on).cast(),
            4,
        )
    };
    assert_eq!(set, 0);
    let sizes = [60, 500, 500, 500, 900, 900];
    for _ in 0..2 {
        send(&mut a, to, &mut frames(&sizes));
        assert_eq!(collect(&mut b, from, sizes.len()), frames(&sizes));
    }
    assert_eq!(a.send_errors(), 0);
}

fn a_dual_stack_socket_speaks_plain_ipv4() {
    let ((mut both, _), (mut v4, v4_address)) = (listen("[::]:7001"), listen("127.0.0.1:7002"));
    let mut sent = frames(&[200, 200, 60]);
    send(&mut v4, at("127.0.0.1:7001"), &mut sent);
    assert_eq!(collect(&mut both, v4_address, 3), sent);
    send(&mut both, v4_address, &mut sent);
    assert_eq!(collect(&mut v4, at("127.0.0.1:7001"), 3), sent);

    send(&mut v4, at("[::1]:7001"), &mut sent);
    assert_eq!(v4.send_errors(), 3);
}

fn frames_beyond_the_mtu_are_lost_not_fragmented() {
    make_veth(9000);
    assert_eq!(listen("0.0.0.0:7001").0.max_frame(), 8972);
    for (host, limit) in [("127.0.0.1", 1472), ("[::1]", 1452)] {
        run("ip link set lo mtu 65536");
        let (mut hub, mut a) = Hub::udp(socket_address(&format!("{host}:7001")), None).unwrap();
        let (mut b, to) = listen(&format!("{host}:7002"));
        run("ip link set lo mtu 1500");
        a.update(hub.refresh().unwrap());
        assert_eq!(a.max_frame(), limit);

        let mut sent = frames(&[limit + 1, limit + 1, limit, limit + 1, limit]);
        send(&mut a, to, &mut sent);
        let arrived = collect(&mut b, at(&format!("{host}:7001")), 2);
        assert_eq!(arrived, [&sent[2][..], &sent[4][..]]);
        assert_eq!(a.send_errors(), 3);
    }
}

fn the_queue_holds_its_capacity() {
    for mtu in [1500, 9000, 65536] {
        run(&format!("ip link set lo mtu {mtu}"));
        let ((mut a, from), (mut b, to)) = (listen("127.0.0.1:7001"), listen("127.0.0.1:7002"));
        a.disable_offload();
        let capacity = b.capacity();
        send(&mut a, to, &mut frames(&vec![b.max_frame(); capacity]));
        assert_eq!(collect(&mut b, from, capacity).len(), capacity);
    }
}

fn icmp_errors_and_rubbish_leave_the_link_quiet() {
    let (mut a, _) = listen("127.0.0.1:7001");
    send(&mut a, at("127.0.0.1:9"), &mut frames(&[60]));
    assert!(!is_ready(&a));

    let stranger = UdpSocket::bind("127.0.0.1:7002").unwrap();
    for len in [0, MAX_FRAME + 1, 60] {
        stranger.send_to(&vec![1; len], "127.0.0.1:7001").unwrap();
    }
    assert_eq!(collect(&mut a, at("127.0.0.1:7002"), 1), [[1; 60]]);
    assert!(!is_ready(&a));
}

fn lanes_get_ports_of_their_own() {
    let (mut hub, mut daemon) = Hub::udp(socket_address("127.0.0.1:7000"), Some(7100)).unwrap();
    let _stranger = UdpSocket::bind("127.0.0.1:7101").unwrap();
    let mut open = || hub.open_lane().unwrap().unwrap();
    let (first, third) = (open(), open());
    assert_eq!(
        [(first.lane, first.port), (third.lane, third.port)],
        [(1, 7100), (3, 7102)]
    );

    let mut lane = Link::adopt(third.socket, hub.settings()).unwrap();
    send(&mut daemon, at("127.0.0.1:7102"), &mut frames(&[60]));
    assert_eq!(collect(&mut lane, at("127.0.0.1:7000"), 1), frames(&[60]));
    drop(first);
    hub.close_lane(1);
    assert_eq!(hub.open_lane().unwrap().unwrap().port, 7100);

    let (mut hub, _) = Hub::udp(socket_address("127.0.0.1:0"), None).unwrap();
    let lanes: Vec<_> = std::iter::from_fn(|| hub.open_lane().unwrap()).collect();
    assert!(lanes.len() == 63 && lanes.iter().all(|lane| lane.port != 0));
}

fn errors_name_their_cure() {
    let error = |text, first| Hub::udp(socket_address(text), first).unwrap_err();
    let _holder = listen("127.0.0.1:7001");
    assert!(matches!(
        error("127.0.0.1:7001", None),
        LinkError::AddressInUse(_)
    ));
    assert!(matches!(
        error("192.0.2.1:7001", None),
        LinkError::NotLocal(_)
    ));
    assert!(matches!(
        error("127.0.0.1:0", Some(65474)),
        LinkError::LanePorts(65474)
    ));
    drop_capabilities();
    assert!(matches!(
        error("127.0.0.1:80", None),
        LinkError::PrivilegedPort(80)
    ));
}
