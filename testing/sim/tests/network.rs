//! A hostile network, and one that breaks. Odd seeds run on Ethernet, and even ones on UDP.

use std::collections::BTreeMap;

use fastrand::Rng;
use mbcf_engine::seal::{Keyring, Secret};
use mbcf_engine::{Counters, Nanos};
use mbcf_proto::body::Tasks;
use mbcf_proto::control::{Announcement, Capacity, Control};
use mbcf_proto::frame::{self, BODY, Envelope, Frame};
use mbcf_proto::layout::{Descriptor, Rights};
use mbcf_proto::link::{Address, Rail};
use mbcf_proto::{ClusterId, Endpoint, Fault, Flags, Lane, NodeId, Op};
use mbcf_sim::{Cluster, Link, NetworkFaults, Packet, for_seeds};

const SHARED: u64 = 0x10_0000;
const OWN: u64 = 0x20_0000;
const LEN: u64 = 20_000;
const MARKER: &[u8; 8] = b"<marker>";
const SECOND: Nanos = Nanos::millis(1000);

/// A host that is not of the cluster.
const OUTSIDER: usize = 99;

fn keyring(names: &[u8]) -> Keyring {
    Keyring::new(&Vec::from_iter(
        names.iter().map(|name| Secret([*name; 32])),
    ))
    .unwrap()
}

/// Three hosts, whose frames are all recorded. Tasks 0 to 2 are on their daemons, and 3 and 4 have
/// lanes on the last two.
fn populate(mut cluster: Cluster, secrets: &[u8]) -> Cluster {
    (cluster.keyring, cluster.network.wiretap) = (keyring(secrets), Some(Vec::new()));
    for node in 1..=3 {
        let (frame, window) = (1514, 64);
        let host = cluster.add_host(NodeId(node), Capacity { frame, window });
        cluster.attach(host, Lane::DAEMON);
    }
    (1..3).for_each(|host| _ = cluster.attach(host, Lane(1)));
    (0..5).for_each(|task| add_regions(&mut cluster, task));
    cluster
}

fn add_regions(cluster: &mut Cluster, task: usize) {
    cluster.export(task, SHARED, 2 * LEN as usize, Rights::all());
    cluster.export(task, OWN, 2 * LEN as usize, Rights::empty());
    cluster.tasks[task].write(OWN, &[&1_u64.to_le_bytes()[..], MARKER].concat());
}

fn alive(cluster: &Cluster) -> Vec<usize> {
    Vec::from_iter((0..cluster.tasks.len()).filter(|task| cluster.tasks[*task].is_alive))
}

fn operation(
    cluster: &Cluster,
    target: usize,
    op: Op,
    flags: Flags,
    at: u64,
    len: u64,
) -> Descriptor {
    Descriptor {
        data: OWN,
        result: OWN + LEN,
        ..cluster.tasks[target].target(op, flags, SHARED + at, len)
    }
}

/// Lets time pass, and shows `meddle` each frame before it arrives.
fn watch(cluster: &mut Cluster, time: Nanos, meddle: &mut impl FnMut(&mut Cluster, Packet)) {
    let end = cluster.now + time;
    while cluster.step(end) {
        for packet in cluster.network.wiretap.replace(Vec::new()).unwrap() {
            meddle(cluster, packet);
        }
    }
}

/// Every live task sends to every other. All must succeed, each addition exactly once, and each
/// one without flow control at most once.
fn exchange(cluster: &mut Cluster, meddle: &mut impl FnMut(&mut Cluster, Packet)) {
    let (tasks, mut tickets) = (alive(cluster), Vec::new());
    for &target in &tasks {
        cluster.tasks[target].write(SHARED, &[0; 32]);
        for &sender in &tasks {
            for (op, flags, at, len) in [
                (Op::FetchAdd, Flags::empty(), 0, 8),
                (Op::FetchAdd, Flags::NO_FLOW_CONTROL, 8, 8),
                (Op::Write, Flags::empty(), 16, LEN),
                (Op::Read, Flags::empty(), 16, LEN),
            ] {
                let operation = operation(cluster, target, op, flags, at, len);
                let result = if at == 8 { 0 } else { operation.result };
                tickets.push(cluster.submit(
                    sender,
                    &Descriptor {
                        result,
                        ..operation
                    },
                ));
            }
        }
    }
    let end = cluster.now + SECOND * 60;
    while tickets
        .iter()
        .any(|ticket| cluster.outcome(*ticket).is_none())
    {
        assert!(cluster.now < end, "the operations do not end");
        watch(cluster, Nanos::micros(500), meddle);
    }
    for ticket in tickets {
        cluster.outcome(ticket).unwrap().unwrap();
    }
    for task in tasks.iter().map(|task| &cluster.tasks[*task]) {
        assert_eq!(task.word(SHARED) as usize, tasks.len());
        assert!(task.read(SHARED + 24, 8) == MARKER && task.read(OWN + LEN + 8, 8) == MARKER);
    }
}

/// Restarts a host with the boot number, task numbers and keys that it had, and waits until the
/// others have given up on its earlier life.
fn reincarnate(cluster: &mut Cluster, host: usize, meddle: &mut impl FnMut(&mut Cluster, Packet)) {
    let mut dead = alive(cluster);
    dead.retain(|task| cluster.tasks[*task].host == host);
    cluster.restart(host, None);
    for task in dead {
        let heir = cluster.succeed(task);
        add_regions(cluster, heir);
    }
    for sender in alive(cluster) {
        for target in alive(cluster) {
            cluster.submit(
                sender,
                &operation(cluster, target, Op::Nop, Flags::empty(), 0, 0),
            );
        }
    }
    watch(cluster, SECOND * 12, meddle);
}

fn total(cluster: &mut Cluster, count: impl Fn(&Counters) -> u64) -> u64 {
    let tasks = alive(cluster).into_iter();
    tasks
        .map(|task| count(cluster.engine(task).counters()))
        .sum()
}

/// All that the engines believe of each other.
fn beliefs(cluster: &mut Cluster) -> Vec<String> {
    let describe = |task| {
        let engine = cluster.engine(task);
        let duplicate = engine.take_duplicate();
        let peers = engine
            .peers()
            .map(|(address, it)| ((it.node, it.holder), (address, it.frame_size)));
        let (peers, nodes) = (
            BTreeMap::from_iter(peers),
            BTreeMap::from_iter(engine.nodes()),
        );
        let counts = engine.counters();
        let changes = [
            counts.channels_opened,
            counts.channels_moved,
            counts.peers_reset,
            counts.peers_lost,
        ];
        format!("{peers:?} {nodes:?} {changes:?} {duplicate:?}")
    };
    Vec::from_iter([0, 1, 3].map(describe))
}

/// A copy of a frame that is altered, reflected, misdelivered or from a false sender, or is none
/// of these.
fn tampered(mut packet: Packet, link: Link, random: &mut Rng) -> Packet {
    let len = packet.bytes.len();
    match random.u8(..7) {
        0 => packet.bytes[random.usize(14..len)] ^= 1 << random.u8(..8),
        1 => packet.bytes.truncate(random.usize(..len)),
        2 => packet.from = link.address(OUTSIDER, 0),
        3 => packet.from = link.address(random.usize(..3), random.u8(..2)),
        4 => (packet.host, packet.lane) = (random.usize(..3), random.u8(..2)),
        5 => {
            packet.from = link.address(packet.host, packet.lane);
            (packet.host, packet.lane) = (usize::from(packet.bytes[16]) - 1, packet.bytes[27]);
        }
        _ => {}
    }
    packet
}

#[test]
fn forged_altered_reflected_and_replayed_frames_change_nothing() {
    for_seeds(8, |seed| {
        let (mut cluster, mut history) = (populate(Cluster::new(seed), &[1]), Vec::new());
        let mut record = |_: &mut Cluster, packet| history.push(packet);
        exchange(&mut cluster, &mut record);
        reincarnate(&mut cluster, 2, &mut record);
        exchange(&mut cluster, &mut record);
        watch(&mut cluster, SECOND * 5, &mut record);
        let (before, mut random) = (beliefs(&mut cluster), cluster.random.fork());
        let (link, target) = (cluster.network.link, 1);
        cluster.tasks[target].write(SHARED + 8, &[0; 8]);

        // The copy of a new frame arrives ahead of the original, and so does an old frame.
        let mut tamper = |cluster: &mut Cluster, packet: Packet| {
            if packet.host != OUTSIDER && random.bool() {
                let old = history[random.usize(..history.len())].clone();
                for copy in [packet.clone(), old] {
                    cluster
                        .network
                        .schedule(cluster.now, tampered(copy, link, &mut random));
                }
                history.push(packet);
            }
        };
        for _ in 0..3 {
            exchange(&mut cluster, &mut tamper);
            watch(&mut cluster, SECOND, &mut tamper);
            assert!(cluster.tasks[target].word(SHARED + 8) <= 5);
        }
        let memory = cluster.tasks[target].read(SHARED, 32);
        for (place, packet) in history.into_iter().enumerate() {
            cluster
                .network
                .schedule(cluster.now + Nanos::micros(place as u64), packet);
        }
        cluster.run_for(SECOND * 12);
        assert_eq!(cluster.tasks[target].read(SHARED, 32), memory);
        assert_eq!(beliefs(&mut cluster), before);
        assert!(total(&mut cluster, |counts| counts.dropped_forged) > 100);
        assert!(total(&mut cluster, |counts| counts.dropped_replayed) > 100);
    });
}

#[test]
fn an_earlier_life_cannot_be_replayed_at_one_with_the_same_epochs() {
    for_seeds(2, |seed| {
        let mut cluster = Cluster::new(seed);
        cluster.next_boot = Some(77);
        let mut cluster = populate(cluster, &[1]);
        let add = operation(&cluster, 0, Op::FetchAdd, Flags::empty(), 0, 8);
        cluster.call(1, &add).unwrap();
        cluster.next_boot = Some(77);
        cluster.restart(0, None);
        let heir = cluster.succeed(0);
        add_regions(&mut cluster, heir);
        cluster.network.cuts.extend([(0, 1), (1, 0)]);
        for packet in cluster.network.wiretap.take().unwrap() {
            cluster.network.schedule(cluster.now, packet);
            cluster.run_for(Nanos::micros(50));
        }
        assert_eq!(cluster.tasks[heir].word(SHARED), 0);
        assert_eq!(cluster.engine(heir).counters().channels_opened, 0);
    });
}

#[test]
fn replays_do_not_keep_a_dead_peer_alive() {
    for_seeds(2, |seed| {
        let mut cluster = populate(Cluster::new(seed), &[1]);
        exchange(&mut cluster, &mut |_, _| {});
        cluster.stall(3, SECOND * 100);
        let ticket = cluster.submit(0, &operation(&cluster, 3, Op::Nop, Flags::empty(), 0, 0));
        cluster.run_for(SECOND * 3);
        cluster.network.cuts.extend([(0, 1), (1, 0)]);
        let history = cluster.network.wiretap.take().unwrap();
        for _ in 0..25 {
            history
                .iter()
                .for_each(|packet| cluster.network.schedule(cluster.now, packet.clone()));
            cluster.run_for(SECOND);
        }
        assert_eq!(cluster.outcome(ticket), Some(Err(Fault::PeerLost)));
        assert!(cluster.engine(0).nodes().all(|(node, _)| node != NodeId(2)));
    });
}

#[test]
fn nothing_private_is_on_the_wire_and_no_nonce_comes_twice() {
    for_seeds(4, |seed| {
        let scene = |secrets| {
            let (mut cluster, mut frames) = (populate(Cluster::new(seed), secrets), Vec::new());
            let mut record = |_: &mut Cluster, packet: Packet| frames.push(packet.bytes);
            (
                cluster.network.network_faults.loss,
                cluster.network.network_faults.backpressure,
            ) = (10, 20);
            for boot in [5, 5] {
                exchange(&mut cluster, &mut record);
                watch(&mut cluster, SECOND * 12, &mut record);
                cluster.next_boot = Some(boot);
                reincarnate(&mut cluster, 2, &mut record);
            }
            let keys = cluster.tasks.iter().map(|task| task.key.0.to_le_bytes());
            let keys = Vec::from_iter(keys);
            let shows_data = |frame: &Vec<u8>| frame.windows(8).any(|it| it == MARKER);
            // Whole words, since two zeros and two random bytes would pass for a key too often.
            let mut words = frames.iter().flat_map(|frame| frame[..BODY].as_chunks().0);
            let has_key = words.any(|word| keys.contains(word));
            let has_data = frames.iter().any(shows_data);
            (frames, has_data, has_key)
        };
        assert!(matches!(scene(&[]), (_, true, true)));
        let (frames, has_data, has_key) = scene(&[1]);
        assert!(!has_data && !has_key);
        // A broadcast is recorded once for each host. No other two frames may share a nonce.
        let mut by_nonce = BTreeMap::new();
        for frame in &frames {
            let seal = &frame[frame.len() - mbcf_engine::seal::SEAL..];
            assert_eq!(
                *by_nonce.entry((&seal[..8], &seal[16..24])).or_insert(frame),
                frame
            );
        }
    });
}

#[test]
fn the_secret_changes_under_traffic_and_the_old_one_is_then_refused() {
    for_seeds(4, |seed| {
        let mut cluster = populate(Cluster::new(seed), &[1]);
        let mut old = Vec::new();
        exchange(&mut cluster, &mut |_, packet| old.push(packet));
        cluster.network.network_faults.loss = 10;
        for secrets in [&[1, 2][..], &[2, 1], &[2]] {
            let mut frames = 0;
            exchange(&mut cluster, &mut |cluster, _| {
                frames += 1;
                if frames % 50 == 0 && frames <= 250 {
                    cluster.engine(frames / 50 - 1).rekey(&keyring(secrets));
                }
            });
        }
        assert_eq!(total(&mut cluster, |counts| counts.dropped_other_secret), 0);
        cluster.network.schedule(cluster.now, old.pop().unwrap());
        cluster.run_for(SECOND);
        assert_eq!(total(&mut cluster, |counts| counts.dropped_other_secret), 1);
    });
}

/// Plain messages that no engine would send, for host 0.
fn inventions(victim: Address) -> Vec<Packet> {
    let Address::Udp(address) = victim else {
        unreachable!()
    };
    let (node, about) = (NodeId(50), Endpoint::daemon(NodeId(1)));
    let said = |answers| Announcement {
        joined_ms: Some(0),
        boot: 9,
        answers,
        uptime_ms: 0,
        known: 0,
    };
    let messages = [
        (Control::Announce(said(0)), 0),
        (Control::Announce(said(1)), 0),
        (Control::Refer { node, address }, 0),
        // Without its padding.
        (Control::Seek { about }, 16),
    ];
    let packet = |(message, cut): (Control<'_>, usize)| {
        let (mut bytes, cluster) = (vec![0; 128], ClusterId::named("sim"));
        frame::begin(&mut bytes, &Tasks::default());
        let end = message.emit(&mut bytes) - cut;
        let len = frame::finish(
            &mut bytes,
            end,
            &Envelope {
                cluster,
                node,
                ..Envelope::default()
            },
        );
        bytes.truncate(len);
        Frame::parse(&bytes).unwrap().kind().unwrap();
        Packet {
            host: 0,
            lane: 0,
            from: victim,
            bytes,
        }
    };
    messages.map(packet).into()
}

/// The forger sees every frame, so it knows every epoch, and sends each again in the victim's name.
#[test]
fn a_forged_sender_gets_no_more_than_was_sent_in_its_name() {
    for_seeds(8, |seed| {
        let secrets = &[1][..seed as usize % 2];
        let mut cluster = populate(Cluster::new(2 * seed), secrets);
        let (victim, mut random) = (Link::Udp.address(OUTSIDER, 0), cluster.random.fork());
        let (mut credits, mut answers) = (Vec::<(Address, Nanos, usize)>::new(), 0);
        let mut forge = |cluster: &mut Cluster, packet: Packet| {
            credits.retain(|(_, at, _)| cluster.now - *at < Nanos::micros(10));
            if packet.host == OUTSIDER {
                let pays =
                    |(to, _, len): &(_, _, _)| *to == packet.from && *len >= packet.bytes.len();
                credits.remove(
                    credits
                        .iter()
                        .position(pays)
                        .expect("a frame was not paid for"),
                );
                answers += 1;
                return;
            }
            let invented = inventions(victim).swap_remove(random.usize(..4));
            for forged in [
                Packet {
                    from: victim,
                    ..packet
                },
                invented,
            ] {
                let to = Link::Udp.address(forged.host, forged.lane);
                credits.push((to, cluster.now, forged.bytes.len()));
                cluster.network.schedule(cluster.now, forged);
            }
        };
        // With a host's own frames cut off, the forgeries are all that is heard of it.
        for cuts in [[(1, 0), (1, 2)], [(2, 0), (2, 1)]] {
            cluster.network.cuts.extend(cuts);
            for (sender, target) in [(1, 0), (3, 2), (1, 4), (2, 0), (4, 3), (0, 2)] {
                cluster.submit(
                    sender,
                    &operation(&cluster, target, Op::Read, Flags::empty(), 0, LEN),
                );
            }
            watch(&mut cluster, SECOND, &mut forge);
            cluster.network.heal();
            exchange(&mut cluster, &mut forge);
        }
        assert!(answers > 20);
        assert!(total(&mut cluster, |counts| counts.answers_withheld) > 0 || !secrets.is_empty());
        watch(&mut cluster, Nanos::millis(1), &mut |_, _| {});
        watch(&mut cluster, SECOND * 30, &mut |_, packet| {
            assert_ne!(packet.host, OUTSIDER)
        });
    });
}

#[test]
fn channels_leave_a_broken_network_and_come_back_to_it() {
    for_seeds(20, |seed| {
        let mut cluster = Cluster::new(2 * seed + 1);
        cluster.network.rails = 3;
        let mut cluster = populate(cluster, &[1][..seed as usize % 2]);
        let mut random = cluster.random.fork();
        let network_faults = NetworkFaults::random(&mut random);
        cluster.network.network_faults = NetworkFaults {
            loss: network_faults.loss / 2,
            ..network_faults
        };
        for _ in 0..3 {
            let spared = Rail(random.u8(..3));
            exchange(&mut cluster, &mut |cluster, _| {
                let (cable, cut) = (
                    (random.usize(..3), Rail(random.u8(..3))),
                    &mut cluster.network.unplugged,
                );
                cut.retain(|(_, rail)| *rail != spared);
                if random.u8(..50) == 0 && cable.1 != spared && !cut.remove(&cable) {
                    cut.insert(cable);
                }
            });
        }
        cluster.network.heal();
        for (cut, expected) in [(&[Rail(0), Rail(1)][..], 2), (&[Rail(0)], 1), (&[], 0)] {
            cluster.network.unplugged = cut.iter().map(|rail| (0, *rail)).collect();
            for _ in 0..2 {
                watch(&mut cluster, SECOND, &mut |_, _| {});
                exchange(&mut cluster, &mut |_, _| {});
            }
            assert!(
                cluster
                    .engine(0)
                    .peers()
                    .all(|(address, _)| address.rail() == Rail(expected))
            );
        }
        assert_eq!(
            total(&mut cluster, |counts| counts.peers_lost
                + counts.peers_reset),
            0
        );
    });
}
