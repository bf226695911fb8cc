//! One scenario for each way in which a promise could be broken by load or by timing.

use mbcf_engine::{Config, Nanos};
use mbcf_proto::control::Capacity;
use mbcf_proto::frame::{Envelope, Frame, Kind};
use mbcf_proto::layout::{Descriptor, Rights};
use mbcf_proto::{Fault, Flags, Lane, NodeId, Op};
use mbcf_sim::{Cluster, NetworkFaults, Ticket, commands, for_seeds};

const MIB: u64 = 1 << 20;
const SHARED: u64 = 0x1_0000_0000;
const OWN: u64 = 0x100_0000;
const MINUTE: Nanos = Nanos::millis(60_000);

/// Gives every task an exported region and a private one that is filled with its index plus one.
fn populate(cluster: &mut Cluster, len: u64) {
    for task in 0..cluster.tasks.len() {
        cluster.export(task, SHARED, len as usize, Rights::all());
        cluster.export(task, OWN, len as usize, Rights::empty());
        cluster.tasks[task].write(OWN, &vec![task as u8 + 1; len as usize]);
    }
}

fn on(cluster: &Cluster, target: usize, op: Op, len: u64) -> Descriptor {
    Descriptor {
        data: OWN,
        result: OWN,
        ..cluster.tasks[target].target(op, Flags::empty(), SHARED, len)
    }
}

fn submit(cluster: &mut Cluster, sender: usize, target: usize, op: Op, len: u64) -> Ticket {
    cluster.submit(sender, &on(cluster, target, op, len))
}

/// Runs a NOP, and returns how long it took.
fn ping(cluster: &mut Cluster, sender: usize, target: usize) -> Nanos {
    let start = cluster.now;
    assert_eq!(
        cluster.call(sender, &on(cluster, target, Op::Nop, 0)),
        Ok(1)
    );
    cluster.now - start
}

fn require_progress(cluster: &mut Cluster, sender: usize, target: usize) {
    cluster.network.heal();
    assert!(ping(cluster, sender, target) < Nanos::millis(1000));
}

#[test]
fn eight_tasks_adding_at_thirty_percent_loss_reach_the_exact_total() {
    for_seeds(10, |seed| {
        let mut cluster = Cluster::plain(seed, 9);
        populate(&mut cluster, 4096);
        cluster.network.network_faults = NetworkFaults {
            loss: 30,
            duplication: 10,
            reordering: 10,
            echo: 10,
            ..NetworkFaults::default()
        };
        for turn in 0..200 {
            for sender in 1..9 {
                cluster.tasks[sender].write(OWN, &1_u32.to_le_bytes());
                let add = Descriptor {
                    result: SHARED + turn * 4,
                    ..on(&cluster, 0, Op::FetchAdd, 4)
                };
                cluster.submit(sender, &add);
            }
            cluster.run_for(Nanos::micros(200));
        }
        cluster.settle(MINUTE);
        assert_eq!(cluster.tasks[0].word(SHARED), 1600);
        let mut all = Vec::new();
        for task in &cluster.tasks[1..] {
            let seen: Vec<_> = (0..200).map(|turn| task.word(SHARED + turn * 4)).collect();
            assert!(seen.is_sorted());
            all.extend(seen);
        }
        all.sort_unstable();
        assert!(all.into_iter().eq(0..1600));
        require_progress(&mut cluster, 1, 0);
    });
}

#[test]
fn counters_pass_their_wrap_under_loss_and_reordering() {
    for_seeds(10, |seed| {
        let mut cluster = Cluster::new(seed);
        for node in 1..=2 {
            cluster.next_boot = Some(u32::MAX - 20 * node);
            let host = cluster.add_host(
                NodeId(node),
                Capacity {
                    frame: 1514,
                    window: 64,
                },
            );
            cluster.attach(host, Lane::DAEMON);
        }
        cluster.network.network_faults = NetworkFaults {
            loss: 20,
            reordering: 30,
            duplication: 10,
            ..NetworkFaults::default()
        };
        cluster.network.wiretap = Some(Vec::new());
        commands::run(&mut cluster, 2);
        let packets = cluster.network.wiretap.take().unwrap();
        let frames = packets.iter().map(|it| Frame::parse(&it.bytes).unwrap());
        let sequenced = frames.filter(|frame| matches!(frame.kind(), Ok(Kind::Sequenced)));
        let envelopes: Vec<_> = sequenced.map(|frame| frame.envelope).collect();
        // Numbers start at their sender's epoch, so only one that has wrapped is below it.
        let wrapped = |it: &Envelope| it.seq.0 < it.source_epoch.0 && it.done.0 < it.target_epoch.0;
        assert!(envelopes.iter().any(wrapped) && !wrapped(&envelopes[0]));
    });
}

#[test]
fn nodes_that_flood_each_other_with_reads_both_finish() {
    for_seeds(6, |seed| {
        let mut cluster = Cluster::plain(seed, 2);
        populate(&mut cluster, MIB);
        cluster.network.network_faults = NetworkFaults::random(&mut cluster.random);
        let mut reads = Vec::new();
        for (reader, target) in [(0, 1), (1, 0)] {
            cluster.tasks[target].write(SHARED, &vec![7 + target as u8; MIB as usize]);
            let lengths = [MIB; 4].into_iter().chain([100; 2000]);
            reads.extend(lengths.map(|len| submit(&mut cluster, reader, target, Op::Read, len)));
        }
        cluster.settle(MINUTE * 10);
        assert!(
            reads
                .iter()
                .all(|read| cluster.outcome(*read) == Some(Ok(1)))
        );
        assert!(cluster.tasks[0].read(OWN, MIB as usize) == vec![8; MIB as usize]);
        assert!(cluster.tasks[1].read(OWN, MIB as usize) == vec![7; MIB as usize]);
        require_progress(&mut cluster, 0, 1);
    });
}

#[test]
fn a_bulk_transfer_does_not_hold_up_another_task() {
    for (op, target) in [(Op::Write, 1), (Op::Read, 1), (Op::Write, 0)] {
        let mut cluster = Cluster::plain(1, 2);
        let other = cluster.attach(0, Lane::DAEMON);
        populate(&mut cluster, 4 * MIB);
        (0..16).for_each(|_| _ = submit(&mut cluster, 0, target, op, 4 * MIB));
        cluster.run_for(Nanos::micros(if target == 0 { 20 } else { 5000 }));
        let start = cluster.now;
        assert_eq!(
            cluster.call(other, &on(&cluster, target, Op::FetchAdd, 8)),
            Ok(1)
        );
        assert!(cluster.now - start < Nanos::millis(2), "behind {op}");
        assert!(cluster.tasks[0].pending() > 8);
    }
}

#[test]
fn eight_senders_share_a_shallow_queue() {
    for_seeds(10, |seed| {
        let mut cluster = Cluster::plain(seed, 9);
        populate(&mut cluster, MIB / 16);
        (1..9).for_each(|sender| _ = ping(&mut cluster, sender, 0));
        cluster.network.network_faults = NetworkFaults {
            queue: Some(16),
            reordering: 1,
            ..NetworkFaults::default()
        };
        let start = cluster.now;
        let writes: Vec<_> = (0..8 * 100)
            .map(|n| submit(&mut cluster, 1 + n % 8, 0, Op::Write, MIB / 16))
            .collect();
        cluster.run_until(MINUTE, |cluster| {
            cluster.tasks[1..].iter().any(|task| task.pending() == 0)
        });
        let left: Vec<_> = cluster.tasks[1..]
            .iter()
            .map(|task| task.pending())
            .collect();
        assert!(
            left.iter().all(|left| *left <= 50),
            "of 100, these were left: {left:?}"
        );
        cluster.settle(MINUTE);
        assert!(
            writes
                .iter()
                .all(|write| cluster.outcome(*write) == Some(Ok(65_536)))
        );
        // The link passes a byte a nanosecond, and at least half of that is put to use.
        assert!(
            cluster.now - start < Nanos(2 * 800 * 65_536),
            "{:?}",
            cluster.now - start
        );
    });
}

#[test]
fn a_stalled_lane_is_waited_for_and_holds_up_nobody() {
    for_seeds(20, |seed| {
        let mut cluster = Cluster::plain(seed, 2);
        let lane = cluster.attach(1, Lane(1));
        populate(&mut cluster, MIB);
        if cluster.random.bool() {
            ping(&mut cluster, 0, lane);
        }
        let outgoing = submit(&mut cluster, lane, 0, Op::Write, MIB);
        let delay = Nanos::micros(cluster.random.u64(..60));
        cluster.run_for(delay);
        cluster.stall(lane, Config::PEER_TIMEOUT * 4);
        let senders = if cluster.random.bool() { 0..2 } else { 1..2 };
        let incoming: Vec<_> = senders
            .map(|sender| submit(&mut cluster, sender, lane, Op::Write, 8))
            .collect();
        assert!(ping(&mut cluster, 0, 1) < Nanos::millis(5));
        cluster.run_for(Config::PEER_TIMEOUT * 4 - Nanos::millis(10));
        cluster.network.network_faults.loss = 20;
        cluster.settle(Nanos::millis(5000));
        assert_eq!(cluster.outcome(outgoing), Some(Ok(MIB as u32)));
        assert!(
            incoming
                .iter()
                .all(|write| cluster.outcome(*write) == Some(Ok(8)))
        );
        require_progress(&mut cluster, lane, 0);
    });
}

#[test]
fn time_spent_stopped_does_not_pass_for_a_round_trip() {
    let mut cluster = Cluster::plain(1, 2);
    let lane = cluster.attach(1, Lane(1));
    populate(&mut cluster, 4096);
    ping(&mut cluster, lane, 0);
    submit(&mut cluster, lane, 0, Op::Read, 8);
    cluster.run_for(Nanos::micros(3));
    cluster.stall(lane, Config::PEER_TIMEOUT * 4);
    cluster.settle(MINUTE);

    cluster.network.network_faults.loss = 100;
    let read = submit(&mut cluster, lane, 0, Op::Read, 8);
    cluster.run_for(Nanos::micros(3));
    cluster.network.heal();
    cluster.settle(Nanos::millis(10));
    assert_eq!(cluster.outcome(read), Some(Ok(1)));
}

#[test]
fn the_later_pieces_of_a_write_to_a_missing_lane_are_not_taken_for_lost() {
    let mut cluster = Cluster::plain(1, 2);
    let lane = cluster.attach(1, Lane(1));
    populate(&mut cluster, 4096);
    cluster.kill(lane);
    let pieces = [0, 8].map(|offset| {
        let piece = Descriptor {
            offset,
            size: 8,
            track: 1,
            ..on(&cluster, lane, Op::Write, 16)
        };
        cluster.submit(0, &piece)
    });
    cluster.settle(MINUTE);
    let expected = [Fault::NoSuchTask, Fault::Interrupted].map(|fault| Some(Err(fault)));
    assert_eq!(pieces.map(|piece| cluster.outcome(piece)), expected);
}

#[test]
fn a_transfer_that_loses_its_memory_never_sets_its_flag() {
    for_seeds(8, |seed| {
        let mut cluster = Cluster::plain(seed, 2);
        populate(&mut cluster, 4 * MIB);
        cluster.export(1, 0x1000, 4, Rights::WRITE);
        let write = Descriptor {
            addr2: 0x1000,
            addr3: 1,
            ..on(&cluster, 1, Op::WriteFlag, 4 * MIB)
        };
        let ticket = cluster.submit(0, &write);
        cluster.run_until(MINUTE, |cluster| cluster.tasks[1].word(SHARED + MIB) != 0);
        let (owner, addr) = if seed % 4 < 2 { (1, SHARED) } else { (0, OWN) };
        let memory = cluster.space(owner).remove(addr).unwrap();
        cluster.run_for(Nanos::micros(200));
        cluster
            .space(owner)
            .insert(addr, memory, Rights::all())
            .unwrap();
        cluster.settle(MINUTE);
        assert_eq!(cluster.outcome(ticket), Some(Err(Fault::Interrupted)));
        assert_eq!(cluster.tasks[1].word(0x1000), 0);
        assert_eq!(cluster.call(0, &write), Ok(4 * MIB as u32));
        assert_eq!(cluster.tasks[1].word(0x1000), 1);
    });
}

#[test]
fn a_refused_transfer_stays_refused_when_the_reason_goes_away() {
    let mut cluster = Cluster::plain(1, 2);
    populate(&mut cluster, 4 * MIB);
    cluster.space(1).protect(SHARED, Rights::READ).unwrap();
    let ticket = submit(&mut cluster, 0, 1, Op::Write, 4 * MIB);
    while cluster.engine(1).counters().refused.is_empty() {
        assert!(cluster.step(MINUTE));
    }
    cluster.space(1).protect(SHARED, Rights::all()).unwrap();
    cluster.settle(MINUTE);
    assert_eq!(cluster.outcome(ticket), Some(Err(Fault::NoRights)));
    assert!(
        cluster.tasks[1]
            .read(SHARED, 4 << 20)
            .iter()
            .all(|byte| *byte == 0)
    );
}

#[test]
fn a_result_is_not_written_to_withdrawn_memory() {
    let mut cluster = Cluster::plain(1, 2);
    populate(&mut cluster, 4096);
    let read = submit(&mut cluster, 0, 1, Op::Read, 8);
    cluster.run_for(Nanos::micros(3));
    cluster.space(0).remove(OWN).unwrap();
    cluster.settle(MINUTE);
    assert_eq!(cluster.outcome(read), Some(Err(Fault::ResultLost)));
    assert_eq!(cluster.tasks[0].read(OWN, 8), [1; 8]);
}

#[test]
fn silence_and_death_each_give_their_own_error_in_time() {
    for_seeds(2, |seed| {
        let mut cluster = Cluster::plain(seed, 2);
        let lane = cluster.attach(1, Lane(1));
        populate(&mut cluster, 4096);
        let [to_task, to_lane] = [1, lane].map(|target| on(&cluster, target, Op::Nop, 0));
        assert_eq!(
            [to_task, to_lane].map(|nop| cluster.call(0, &nop)),
            [Ok(1); 2]
        );
        let start = cluster.now;
        cluster.kill(lane);
        assert_eq!(cluster.call(0, &to_lane), Err(Fault::PeerReset));
        assert_eq!(cluster.call(0, &to_lane), Err(Fault::NoSuchTask));
        assert_eq!(
            cluster.call(
                0,
                &Descriptor {
                    task: 200 << 24,
                    node: 1,
                    ..to_lane
                }
            ),
            Err(Fault::NoSuchTask)
        );
        assert!(cluster.now - start < Nanos::millis(100));

        cluster.network.cuts.insert((1, 0));
        assert_eq!(cluster.call(0, &to_task), Err(Fault::PeerLost));
        assert_eq!(cluster.call(0, &to_task), Err(Fault::Unreachable));
        assert!(cluster.now - start < Config::PEER_TIMEOUT * 2 + Nanos::millis(500));
        require_progress(&mut cluster, 0, 1);
    });
}

#[test]
fn nothing_follows_a_loss_until_the_task_has_heard_of_it() {
    let mut cluster = Cluster::plain(1, 2);
    populate(&mut cluster, 4096);
    let nop = on(&cluster, 1, Op::Nop, 0);
    assert_eq!(cluster.call(0, &nop), Ok(1));
    cluster.network.cuts.insert((0, 1));
    assert_eq!(cluster.call(0, &nop), Err(Fault::PeerLost));
    cluster.network.cuts.clear();

    cluster.tasks[0].side.withhold();
    assert_eq!(cluster.call(0, &nop), Err(Fault::AfterLoss));
    cluster.tasks[0].side.disclose();
    assert_eq!(cluster.call(0, &nop), Ok(1));
}

#[test]
fn a_task_that_dies_still_has_its_operations_delivered() {
    let mut cluster = Cluster::plain(1, 2);
    populate(&mut cluster, MIB);
    submit(&mut cluster, 0, 1, Op::Write, MIB);
    cluster.kill(0);
    cluster.run_for(Nanos::millis(100));
    assert!(cluster.tasks[1].read(SHARED, MIB as usize) == vec![1; MIB as usize]);
    assert_eq!(
        cluster.call(1, &on(&cluster, 0, Op::Nop, 0)),
        Err(Fault::NoSuchTask)
    );
}

#[test]
fn commands_without_flow_control_arrive_if_they_can_and_complete_anyway() {
    let mut cluster = Cluster::plain(1, 2);
    populate(&mut cluster, 4096);
    let add = Descriptor {
        data: OWN,
        ..cluster.tasks[1].target(Op::FetchAdd, Flags::NO_FLOW_CONTROL, SHARED, 1)
    };
    for loss in [0, 100] {
        cluster.network.network_faults.loss = loss;
        (0..200).for_each(|_| _ = cluster.submit(0, &add));
        cluster.settle(Nanos::millis(10));
        cluster.run_for(Nanos::millis(10));
        assert_eq!(cluster.tasks[1].word(SHARED), 200);
    }
    require_progress(&mut cluster, 0, 1);
}

#[test]
fn frames_from_before_a_restart_change_nothing() {
    for_seeds(8, |seed| {
        let mut cluster = Cluster::new(seed);
        for node in 1..=2 {
            let host = cluster.add_host(
                NodeId(node),
                Capacity {
                    frame: 9014,
                    window: 64,
                },
            );
            cluster.attach(host, Lane::DAEMON);
        }
        populate(&mut cluster, MIB);
        assert_eq!(
            cluster.call(0, &on(&cluster, 1, Op::Write, 50_000)),
            Ok(50_000)
        );
        let old = cluster.network.archive.clone();
        let replay = |cluster: &mut Cluster| {
            old.iter()
                .for_each(|packet| cluster.network.schedule(cluster.now, packet.clone()));
            cluster.run_for(Nanos::millis(1));
        };
        // The sender's next life has a smaller link, which its old OPEN must not hide.
        cluster.restart(1, None);
        cluster.restart(
            0,
            Some(Capacity {
                frame: 1514,
                window: 64,
            }),
        );
        cluster.network.mtu = 1514;
        let [sender, target] = [0, 1].map(|dead| cluster.succeed(dead));
        assert_eq!(cluster.tasks[target].id, cluster.tasks[1].id);
        cluster.export(target, SHARED, MIB as usize, Rights::all());
        cluster.export(sender, OWN, MIB as usize, Rights::empty());
        for _ in 0..2 {
            replay(&mut cluster);
            assert_eq!(
                cluster.call(sender, &on(&cluster, target, Op::Read, 50_000)),
                Ok(1)
            );
            assert!(cluster.tasks[sender].read(OWN, 50_000) == [0; 50_000]);
        }
    });
}

#[test]
fn a_hurried_write_completes_without_waiting_for_the_delayed_acknowledgement() {
    for len in [8, 20_000] {
        let mut cluster = Cluster::plain(1, 2);
        populate(&mut cluster, MIB);
        ping(&mut cluster, 0, 1);
        let write = submit(&mut cluster, 0, 1, Op::Write, len);
        cluster.request_ack(0);
        cluster.settle(Nanos::micros(99));
        assert_eq!(cluster.outcome(write), Some(Ok(len as u32)));
    }
}

#[test]
fn a_lane_that_leaves_in_good_order_has_confirmed_what_it_served() {
    for_seeds(40, |seed| {
        let mut cluster = Cluster::plain(seed, 2);
        let lane = cluster.attach(1, Lane(1));
        populate(&mut cluster, 4096);
        cluster.network.network_faults.loss = 40;
        let write = submit(&mut cluster, 0, lane, Op::Write, 8);
        cluster.run_until(MINUTE, |cluster| cluster.tasks[lane].word(SHARED) != 0);
        cluster.leave(lane);
        cluster.settle(MINUTE);
        assert_eq!(cluster.outcome(write), Some(Ok(8)));
        require_progress(&mut cluster, 0, 1);
    });
}

#[test]
fn frames_follow_a_link_that_changes_size() {
    for_seeds(8, |seed| {
        let mut cluster = Cluster::plain(seed, 2);
        populate(&mut cluster, MIB);
        let changed = cluster.random.usize(..2);
        for frame in [1512, 600, 1512, 300] {
            cluster.network.mtu = frame;
            cluster.engine(changed).link_changed(Capacity {
                frame: frame as u32,
                window: 64,
            });
            cluster.ring(changed);
            cluster.run_for(Nanos::millis(100));
            for (sender, target) in [(0, 1), (1, 0)] {
                assert_eq!(
                    cluster.call(sender, &on(&cluster, target, Op::Write, 9000)),
                    Ok(9000)
                );
                assert_eq!(
                    cluster.engine(sender).peers().next().unwrap().1.frame_size,
                    frame as u32
                );
            }
        }
    });
}
