//! One scenario for each way in which a stream could break a promise.

use mbcf_engine::seal::{Keyring, Secret};
use mbcf_engine::{Carrier, Counters, Nanos};
use mbcf_proto::control::Capacity;
use mbcf_proto::layout::{Descriptor, Rights};
use mbcf_proto::stream::Obstacle;
use mbcf_proto::{Fault, Flags, Lane, NodeId, Op};
use mbcf_sim::{Cluster, StreamFaults, commands, for_seeds};

const LEN: usize = 1 << 20;
const SHARED: u64 = 0x1_0000_0000;
const FLAG: u64 = 0x2_0000_0000;
const OWN: u64 = 0x100_0000;
const MINUTE: Nanos = Nanos::millis(60_000);

/// Two hosts with a task each, and a stream each way. One seed in three has a secret.
fn connected(seed: u64) -> Cluster {
    let mut cluster = Cluster::new(seed);
    cluster.stream_threshold = Some(6000);
    let secrets = &[Secret([1; 32])][..usize::from(seed.is_multiple_of(3))];
    cluster.keyring = Keyring::new(secrets).unwrap();
    for node in [1, 2].map(NodeId) {
        let (frame, window) = (1514, 256);
        let host = cluster.add_host(node, Capacity { frame, window });
        add_task(&mut cluster, host);
    }
    for op in [Op::Write, Op::Read] {
        assert!(cluster.call(0, &on(&cluster, 1, op, 10_000)).is_ok());
    }
    cluster.run_for(Nanos::millis(5));
    assert_eq!(cluster.network.streams.lock().open_ends(), 4);
    cluster.tasks[1].write(SHARED, &[0; 10_000]);
    cluster.tasks[0].write(OWN, &vec![1; LEN]);
    cluster
}

fn add_task(cluster: &mut Cluster, host: usize) -> usize {
    let task = cluster.attach(host, Lane::DAEMON);
    cluster.export(task, SHARED, LEN, Rights::all());
    cluster.export(task, FLAG, 4096, Rights::all());
    cluster.export(task, OWN, 2 * LEN, Rights::empty());
    task
}

/// It sends from the first half of the private region, and fetches into the second.
fn on(cluster: &Cluster, target: usize, op: Op, len: usize) -> Descriptor {
    Descriptor {
        data: OWN,
        result: OWN + LEN as u64,
        addr2: FLAG,
        addr3: 1,
        ..cluster.tasks[target].target(op, Flags::empty(), SHARED, len as u64)
    }
}

fn counters(cluster: &mut Cluster, task: usize) -> Counters {
    cluster.engine(task).counters().clone()
}

fn carrier(cluster: &mut Cluster, task: usize) -> Carrier {
    cluster.engine(task).peers().next().unwrap().1.carrier()
}

#[test]
fn random_clusters_meet_every_fault_of_a_stream() {
    let mut totals = [0; 5];
    for_seeds(40, |seed| {
        let mut cluster = Cluster::random(seed);
        commands::run(&mut cluster, 1);
        for task in 0..cluster.tasks.len() {
            let seen = counters(&mut cluster, task);
            let seen = [
                seen.stream_bytes_received,
                seen.streams_not_opened,
                seen.streams_broken,
                seen.stream_frames_damaged,
                seen.fragments_sent,
            ];
            (totals.iter_mut().zip(seen)).for_each(|(total, count)| *total += count);
        }
    });
    assert!(totals.iter().all(|total| *total > 0), "{totals:?}");
}

#[test]
fn damage_is_found_once_long_frames_have_grown() {
    let mut damaged = 0;
    for_seeds(12, |seed| {
        let mut cluster = connected(seed);
        assert!(cluster.call(0, &on(&cluster, 1, Op::Write, LEN)).is_ok());
        // One that is refused is read whole.
        let beyond = Descriptor {
            addr: SHARED + LEN as u64 - 8,
            ..on(&cluster, 1, Op::Write, 200_000)
        };
        assert_eq!(cluster.call(0, &beyond), Err(Fault::OutOfRange));
        cluster.network.streams.lock().faults.corruption = 200;
        for byte in 2..6 {
            let data = vec![byte; cluster.random.usize(110_000..300_000)];
            cluster.tasks[0].write(OWN, &data);
            let write = on(&cluster, 1, Op::Write, data.len());
            assert_eq!(cluster.call(0, &write), Ok(data.len() as u32));
            assert!(cluster.tasks[1].read(SHARED, data.len()) == data);
        }
        damaged += counters(&mut cluster, 1).stream_frames_damaged;
    });
    assert!(damaged > 0);
}

#[test]
fn a_flag_and_the_last_line_are_seen_only_after_the_right_data() {
    for_seeds(30, |seed| {
        let mut cluster = connected(seed);
        cluster.network.streams.lock().faults = StreamFaults {
            corruption: 300,
            ..StreamFaults::random(&mut cluster.random)
        };
        // In every other, the first long frame would end within the last line.
        let len = match seed % 2 {
            0 => cluster.random.usize(6000..300_000),
            _ => cluster.random.usize(65_537..65_600),
        };
        let write = cluster.submit(0, &on(&cluster, 1, Op::WriteFlag, len));
        let last = SHARED + len as u64 - 64;
        cluster.run_until(MINUTE, |it| {
            it.tasks[1].word(FLAG) != 0 || it.tasks[1].read(last, 64) != [0; 64]
        });
        assert!(cluster.tasks[1].read(SHARED, len) == vec![1; len]);
        assert_eq!(cluster.tasks[1].word(FLAG), 1);
        cluster.settle(MINUTE);
        assert_eq!(cluster.outcome(write), Some(Ok(len as u32)));
    });
}

#[test]
fn a_read_sees_no_later_write_of_its_task() {
    for_seeds(12, |seed| {
        let mut cluster = connected(seed);
        cluster.network.streams.lock().faults = StreamFaults::random(&mut cluster.random);
        cluster.tasks[1].write(SHARED, &vec![7; LEN]);
        let read = cluster.submit(0, &on(&cluster, 1, Op::Read, LEN));
        let overwrite = Descriptor {
            addr: SHARED + LEN as u64 - 8,
            ..on(&cluster, 1, Op::Write, 8)
        };
        cluster.submit(0, &overwrite);
        cluster.settle(MINUTE);
        assert_eq!(cluster.outcome(read), Some(Ok(1)));
        assert!(cluster.tasks[0].read(OWN + LEN as u64, LEN) == vec![7; LEN]);
    });
}

#[test]
fn reads_of_memory_that_keeps_changing_succeed_and_never_go_back_in_time() {
    for_seeds(6, |seed| {
        let mut cluster = connected(seed);
        cluster.network.streams.lock().faults.buffer = Some(5000);
        let read = |turn: u64| Descriptor {
            result: OWN + turn * 20_000,
            ..on(&cluster, 1, Op::Read, 20_000)
        };
        let reads = Vec::from_iter((0..20).map(read));
        let reads = Vec::from_iter(reads.iter().map(|read| cluster.submit(0, read)));
        let mut version = 0_u32;
        while cluster.tasks[0].pending() > 0 {
            version += 1;
            cluster.tasks[1].write(SHARED, &version.to_le_bytes().repeat(5000));
            cluster.run_for(Nanos::micros(10));
        }
        assert!(reads.iter().all(|it| cluster.outcome(*it) == Some(Ok(1))));
        let seen = (0..20).map(|turn| cluster.tasks[0].word(OWN + turn * 20_000));
        assert!(seen.is_sorted());
    });
}

#[test]
fn revoking_either_end_interrupts_and_sets_no_flag() {
    let ends = [
        (Op::WriteFlag, 0, OWN),
        (Op::WriteFlag, 1, SHARED),
        (Op::Read, 1, SHARED),
    ];
    for_seeds(6, |seed| {
        for (op, owner, region) in ends {
            let mut cluster = connected(seed);
            cluster.network.streams.lock().faults.buffer = Some(3000);
            // One long frame, so that no part has been accepted when its memory goes.
            let operation = cluster.submit(0, &on(&cluster, 1, op, 60_000));
            cluster.run_for(Nanos::micros(150));
            cluster.space(owner).remove(region).unwrap();
            let landed = cluster.tasks[1].read(SHARED, LEN);
            cluster.settle(MINUTE);
            let (outcome, is_sealed) = (cluster.outcome(operation), seed.is_multiple_of(3));
            // A sealed frame is copied when it is sent, and lands only when it is whole.
            match (is_sealed, op, owner) {
                (true, Op::Read, _) => assert_eq!(outcome, Some(Ok(1))),
                (true, _, 0) => assert_eq!(outcome, Some(Ok(60_000))),
                (true, ..) => assert_eq!(outcome, Some(Err(Fault::OutOfRange))),
                (false, ..) => assert_eq!(outcome, Some(Err(Fault::Interrupted))),
            }
            let is_flagged = outcome == Some(Ok(60_000));
            assert_eq!(cluster.tasks[1].word(FLAG), u32::from(is_flagged));
            assert!(owner == 0 || cluster.tasks[1].read(SHARED, LEN) == landed);
            assert_eq!(cluster.call(0, &on(&cluster, 1, Op::Nop, 0)), Ok(1));
        }
    });
}

#[test]
fn a_refused_write_changes_nothing_and_keeps_the_stream() {
    let mut cluster = connected(1);
    let too_long = Descriptor {
        addr: SHARED + 8,
        ..on(&cluster, 1, Op::Write, LEN)
    };
    assert_eq!(cluster.call(0, &too_long), Err(Fault::OutOfRange));
    assert!(cluster.tasks[1].read(SHARED, LEN) == vec![0; LEN]);
    assert_eq!(carrier(&mut cluster, 0), Carrier::Stream);
}

#[test]
fn a_silent_stream_costs_a_third_of_a_second_and_is_not_tried_again_at_once() {
    let mut cluster = connected(1);
    cluster.network.streams.lock().stall_all();
    for limit in [350, 20] {
        let start = cluster.now;
        assert!(cluster.call(0, &on(&cluster, 1, Op::Write, LEN)).is_ok());
        assert!(cluster.now - start < Nanos::millis(limit));
    }
    assert_eq!(
        carrier(&mut cluster, 0),
        Carrier::Blocked(Obstacle::Stalled)
    );
    cluster.run_for(MINUTE);
    assert!(cluster.call(0, &on(&cluster, 1, Op::Write, LEN)).is_ok());
    assert_eq!(carrier(&mut cluster, 0), Carrier::Stream);
}

#[test]
fn a_bulk_transfer_does_not_hold_up_another_task() {
    for op in [Op::Write, Op::Read] {
        let mut cluster = connected(1);
        let other = add_task(&mut cluster, 0);
        (0..64).for_each(|_| _ = cluster.submit(0, &on(&cluster, 1, op, LEN)));
        cluster.run_for(Nanos::millis(3));
        let start = cluster.now;
        assert_eq!(
            cluster.call(other, &on(&cluster, 1, Op::FetchAdd, 8)),
            Ok(1)
        );
        assert!(cluster.now - start < Nanos::millis(1), "behind {op}");
        assert!(cluster.tasks[0].pending() > 32);
    }
}

#[test]
fn frames_that_grew_on_a_fast_stream_shrink_on_a_slow_one() {
    let mut cluster = connected(1);
    let other = add_task(&mut cluster, 0);
    (0..12).for_each(|_| _ = cluster.submit(0, &on(&cluster, 1, Op::Write, LEN)));
    cluster.run_for(Nanos::millis(1));
    // About 1 Gbit/s, at which the longest frame takes 4 ms.
    cluster.network.streams.lock().faults.buffer = Some(2000);
    cluster.run_for(Nanos::millis(25));
    for _ in 0..4 {
        let (start, add) = (cluster.now, on(&cluster, 1, Op::FetchAdd, 8));
        assert_eq!(cluster.call(other, &add), Ok(1));
        assert!(cluster.now - start < Nanos::millis(2));
    }
    assert!(cluster.tasks[0].pending() > 0);
}

#[test]
fn a_frame_that_is_slow_but_moving_is_no_stall() {
    let mut cluster = connected(1);
    cluster.network.streams.lock().faults.buffer = Some(20);
    let start = cluster.now;
    assert_eq!(cluster.call(0, &on(&cluster, 1, Op::Read, LEN / 2)), Ok(1));
    assert!(cluster.now - start > Nanos::millis(350));
    assert_eq!(counters(&mut cluster, 1).streams_broken, 0);
}

#[test]
fn shorter_writes_of_other_tasks_do_not_starve_a_long_one() {
    let mut cluster = connected(1);
    let others = [add_task(&mut cluster, 0), add_task(&mut cluster, 0)];
    let short = on(&cluster, 1, Op::Write, 64 << 10);
    for task in others {
        (0..200).for_each(|_| _ = cluster.submit(task, &short));
    }
    cluster.run_for(Nanos::millis(1));
    assert!(cluster.call(0, &on(&cluster, 1, Op::Write, LEN)).is_ok());
    assert!(
        others
            .iter()
            .all(|task| cluster.tasks[*task].pending() > 50)
    );
}

#[test]
fn nodes_that_flood_each_other_with_reads_both_finish() {
    let mut cluster = connected(1);
    cluster.network.streams.lock().faults.buffer = Some(10_000);
    for (reader, target) in [(0, 1), (1, 0)] {
        (0..4).for_each(|_| _ = cluster.submit(reader, &on(&cluster, target, Op::Read, LEN)));
    }
    cluster.settle(Nanos::millis(250));
    assert!(counters(&mut cluster, 0).stream_bytes_received > 4 * LEN as u64);
}

#[test]
fn idle_streams_are_closed_and_so_are_those_of_a_withdrawn_secret() {
    let mut cluster = connected(1);
    cluster.run_for(Nanos::millis(31_000));
    assert_eq!(cluster.network.streams.lock().open_ends(), 0);
    assert_eq!(carrier(&mut cluster, 0), Carrier::Frames);

    let mut cluster = connected(3);
    let keyring = Keyring::new(&[Secret([2; 32]), Secret([1; 32])]).unwrap();
    let write = cluster.submit(0, &on(&cluster, 1, Op::Write, LEN));
    cluster.run_for(Nanos::micros(30));
    (0..2).for_each(|task| cluster.engine(task).rekey(&keyring));
    assert_eq!(cluster.network.streams.lock().open_ends(), 0);
    (0..2).for_each(|task| cluster.ring(task));
    cluster.settle(MINUTE);
    assert_eq!(cluster.outcome(write), Some(Ok(LEN as u32)));
}
