use mbcf_os::link::{Hub, Link, LinkError, Settings};
use mbcf_proto::link::{Address, MAX_FRAME, Rail};

use crate::support::*;

isolated!(
    frames_of_every_size_arrive_whole_and_in_order,
    the_ring_holds_its_capacity_and_survives_overflow,
    only_frames_for_this_station_arrive,
    unsendable_frames_are_taken_and_counted,
    a_full_queue_holds_the_sender_back,
    a_larger_mtu_is_followed_without_reordering,
    the_largest_frames_pass_through_a_jumbo_ring,
    errors_name_their_cure,
    nonsense_is_not_adopted,
);

fn frames_of_every_size_arrive_whole_and_in_order() {
    let (mut a, _hub, mut b) = two_nodes(9000);
    assert_eq!((a.max_frame(), a.port()), (9014, 0));
    assert!(closes_on_exec(&a));
    for sizes in (36..=9014).collect::<Vec<_>>().chunks(7) {
        let mut frames: Vec<_> = sizes.iter().map(|&len| frame(0, len, len)).collect();
        deliver(&mut a, &mut b, &mut frames);
    }
    assert!(!is_ready(&b));
    assert_eq!(a.send_errors(), 0);
    assert_eq!(Hub::ethernet(&["lo"]).unwrap().1.max_frame(), MAX_FRAME);
}

fn the_ring_holds_its_capacity_and_survives_overflow() {
    let (mut a, _hub, mut b) = two_nodes(9000);
    let capacity = b.capacity();
    let mut frames: Vec<_> = (0..capacity + 50).map(|i| frame(0, 9014, i)).collect();
    send(&mut a, B, &mut frames);
    assert!(collect(&mut b, A, capacity) == frames[..capacity]);
    b.receive(usize::MAX, |_, _| {});
    deliver(&mut a, &mut b, &mut [frame(0, 60, 1)]);
}

fn only_frames_for_this_station_arrive() {
    let (mut a, _hub, mut b) = two_nodes(1500);
    send(
        &mut a,
        Address::Mac([2, 0, 0, 0, 0, 0xc], Rail::FIRST),
        &mut [frame(0, 60, 1)],
    );
    let mut broadcast = [frame(0, 60, 2)];
    send(&mut a, Address::BROADCAST, &mut broadcast);
    assert_eq!(collect(&mut b, A, 1), broadcast);
    assert!(!is_ready(&a), "the sender saw its own frame");
}

fn unsendable_frames_are_taken_and_counted() {
    let (mut a, _hub, mut b) = two_nodes(1500);
    run("ip link set vb mtu 1000");
    let (for_us, for_peer) = (frame(0, 1600, 0), frame(0, 1400, 0));
    let mut frames = [
        frame(0, 60, 1),
        for_us,
        vec![0; 5],
        for_peer,
        frame(0, 60, 2),
    ];
    send(&mut a, B, &mut frames);
    assert_eq!(collect(&mut b, A, 2), [&frames[0][..], &frames[4][..]]);
    // Older kernels do not tell the sender that its peer refused a frame.
    let errors = a.send_errors();
    assert!((2..=3).contains(&errors));
    send(&mut a, Address::Neighbour(1), &mut frames);
    assert_eq!(a.send_errors(), errors + 5);
}

fn a_full_queue_holds_the_sender_back() {
    let (mut a, _hub, _b) = two_nodes(1500);
    run("tc qdisc add dev va root tbf rate 8kbit burst 2k limit 100m");
    let mut frames = vec![frame(0, 1514, 0); 64];
    assert!((0..100).any(|_| offer(&mut a, B, &mut frames) < 64));
    assert_eq!(a.send_errors(), 0);
}

fn a_larger_mtu_is_followed_without_reordering() {
    let (mut a, mut hub, mut b) = two_nodes(1500);
    run("ip link set va mtu 9000");
    run("ip link set vb mtu 9000");
    assert!(becomes_ready(&hub.watcher().unwrap()));
    b.update(hub.refresh().unwrap());
    assert_eq!((b.max_frame(), hub.refresh()), (9014, None));

    let mixed = |i| frame(0, if i % 3 == 0 { 60 } else { 9014 }, i);
    let mut frames: Vec<_> = (0..b.capacity()).map(mixed).collect();
    deliver(&mut a, &mut b, &mut frames);

    // Too many for the socket's queue: some are lost, but none is cut short or out of turn.
    let mut frames: Vec<_> = (0..3000).map(|i| frame(0, 9014, i)).collect();
    send(&mut a, B, &mut frames);
    let mut unseen = frames.iter();
    let count = b.receive(usize::MAX, |_, got| assert!(unseen.any(|sent| sent == got)));
    assert!(count >= b.capacity() && !is_ready(&b));
    deliver(&mut a, &mut b, &mut [frame(0, 9014, 1), frame(0, 60, 2)]);
}

fn the_largest_frames_pass_through_a_jumbo_ring() {
    let (mut a, _hub, mut b) = two_nodes(9000);
    run("ip link set va mtu 20000");
    run("ip link set vb mtu 20000");
    for len in (36..300)
        .chain(4090..4120)
        .chain(MAX_FRAME - 100..=MAX_FRAME)
    {
        deliver(&mut a, &mut b, &mut [frame(0, len, len)]);
    }
    send(&mut a, B, &mut [frame(0, MAX_FRAME + 1, 0)]);
    deliver(&mut a, &mut b, &mut [frame(0, 60, 0)]);
}

fn errors_name_their_cure() {
    make_veth(1500);
    let missing = Hub::ethernet(&["eth7"]).unwrap_err().to_string();
    assert!(
        ["eth7", "lo", "va", "vb"]
            .iter()
            .all(|name| missing.contains(name)),
        "{missing}"
    );

    drop_capabilities();
    let refused = Hub::ethernet(&["va"]).unwrap_err();
    assert!(matches!(refused, LinkError::NoCapability { .. }));
    assert!(refused.to_string().contains("setcap cap_net_raw+ep /"));
}

fn nonsense_is_not_adopted() {
    let (_a, mut hub, _b) = two_nodes(1500);
    let lane = hub.open_lane().unwrap().unwrap();
    let adopt = || Link::adopt(lane.socket.try_clone().unwrap(), hub.settings());
    let first = adopt().unwrap();
    assert!(adopt().is_err(), "a ring has two readers");
    drop(first);
    adopt().unwrap();
    assert!(Link::adopt(lane.socket, Settings::default()).is_err());
    let (_, not_a_socket) = mbcf_os::memory::create("small", 1).unwrap();
    assert!(Link::adopt(not_a_socket, hub.settings()).is_err());
    assert!(size_of::<Settings>() <= 64);
}
