//! Tasks and peers that guess at keys, or would take more than their share.

use std::sync::Arc;

use mbcf_engine::{Config, Limits, Nanos, User};
use mbcf_proto::layout::{Descriptor, Rights};
use mbcf_proto::{Fault, Flags, Lane, Op, Status};
use mbcf_shm::{Block, queue};
use mbcf_sim::Cluster;

use super::{OPEN, OWN, QUEUE, READ_ONLY, SIZE, assert_untouched, furnished};

fn set_user(cluster: &mut Cluster, task: usize, user: u32) {
    let id = cluster.tasks[task].id;
    cluster.engine(task).set_user(id, User(user));
}

fn nop(cluster: &Cluster, target: usize) -> Descriptor {
    cluster.tasks[target].target(Op::Nop, Flags::empty(), 0, 0)
}

/// Submits them all at once.
fn outcomes(cluster: &mut Cluster, task: usize, all: &[Descriptor]) -> Vec<Status> {
    let tickets: Vec<_> = all.iter().map(|one| cluster.submit(task, one)).collect();
    cluster.settle(Nanos::millis(60_000));
    let outcome = |ticket| cluster.outcome(ticket).unwrap();
    tickets.into_iter().map(outcome).collect()
}

fn wrong_keys_seen(cluster: &mut Cluster, target: usize) -> u64 {
    let refused = &cluster.engine(target).counters().refused;
    refused.get(&Fault::WrongKey).copied().unwrap_or(0)
}

#[test]
fn a_user_gets_ten_guesses_a_second_from_any_number_of_tasks() {
    for (host, lane) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
        for flags in [Flags::empty(), Flags::NO_FLOW_CONTROL] {
            let mut cluster = Cluster::plain(1, 2);
            let target = cluster.attach(host, Lane(lane));
            let right = cluster.tasks[target].target(Op::Nop, flags, 0, 0);
            for round in 0..20 {
                let guesser = cluster.attach(0, Lane::DAEMON);
                set_user(&mut cluster, guesser, 1000);
                let keys = (100 * round..100 * round + 100).chain([right.key]);
                let guesses: Vec<_> = keys.map(|key| Descriptor { key, ..right }).collect();
                let last = outcomes(&mut cluster, guesser, &guesses).pop();
                assert_eq!(last, Some(Err(Fault::Throttled)), "even the right key");
                assert_eq!(cluster.call(0, &nop(&cluster, target)), Ok(1));
                cluster.run_for(Nanos::millis(100));
            }
            let allowed = 16 + cluster.now.0 / 100_000_000;
            let seen = wrong_keys_seen(&mut cluster, target);
            assert!((allowed - 2..=allowed).contains(&seen), "{seen}");
        }
    }
}

#[test]
fn a_sender_with_no_restraint_gets_a_thousand_a_second_and_holds_up_no_other_node() {
    for (lane, flags) in [(0, Flags::NO_FLOW_CONTROL), (1, Flags::empty())] {
        let mut cluster = Cluster::plain(1, 3);
        let target = cluster.attach(2, Lane(lane));
        let (right, honest) = (nop(&cluster, target), 1);
        assert_eq!(cluster.call(honest, &right), Ok(1));
        let guess = cluster.tasks[target].target(Op::Nop, flags, 0, 0);
        for round in 0..1000 {
            // It passes for another user each time, and opens a new channel now and then.
            let guesser = match round % 100 {
                99 => cluster.attach(0, Lane(1 + (round / 100) as u8)),
                _ => 0,
            };
            set_user(&mut cluster, guesser, round);
            let keys = 16 * round..16 * round + 16;
            let guesses: Vec<_> = keys.map(|key| Descriptor { key, ..guess }).collect();
            outcomes(&mut cluster, guesser, &guesses);
            assert_eq!(cluster.call(honest, &right), Ok(1));
        }
        let seen = wrong_keys_seen(&mut cluster, target);
        assert!((4096..=4097 + cluster.now.0 / 1_000_000).contains(&seen));
        assert!(seen < 8000, "{seen}");
        set_user(&mut cluster, 0, 5000);
        assert_eq!(cluster.call(0, &right), Err(Fault::Throttled));
        assert_eq!(cluster.call(0, &nop(&cluster, 2)), Ok(1));
        cluster.run_for(Nanos::millis(4200));
        assert_eq!(cluster.call(0, &right), Ok(1));
    }
}

#[test]
fn a_stale_handle_is_no_guess() {
    let mut cluster = Cluster::plain(1, 2);
    let right = nop(&cluster, 1);
    let both = [Descriptor { key: 7, ..right }, right].repeat(1000);
    for _ in 0..10 {
        let expected = [Err(Fault::WrongKey), Ok(1)].repeat(1000);
        assert_eq!(outcomes(&mut cluster, 0, &both), expected);
    }
}

#[test]
fn a_rewritten_queue_header_opens_no_other_region() {
    let mut cluster = furnished(1);
    for (buffer, op) in [(READ_ONLY, Op::Fifo), (OWN, Op::StreamRead)] {
        let target = &cluster.tasks[1];
        queue::initialise(target.memory(QUEUE, 32), buffer, 4096).unwrap();
        target.write(QUEUE + 24, &(buffer + 64).to_ne_bytes());
        let attempt = Descriptor {
            data: OWN,
            result: OWN,
            ..target.target(op, Flags::empty(), QUEUE, 8)
        };
        assert_eq!(cluster.call(0, &attempt), Err(Fault::CorruptQueue));
    }
    assert_untouched(&cluster, 1);
}

#[test]
fn a_dead_task_does_not_wait_for_a_stopped_lane() {
    for has_channel in [false, true] {
        let mut cluster = Cluster::plain(1, 2);
        let (lane, doomed) = (cluster.attach(1, Lane(1)), cluster.attach(0, Lane::DAEMON));
        cluster.export(lane, OPEN, SIZE, Rights::all());
        let witness = Arc::new(());
        let held = witness.clone();
        let memory = Block::zeroed(SIZE).on_release(move |_| drop(held));
        let space = cluster.space(doomed);
        space.insert(OWN, memory, Rights::empty()).unwrap();
        if has_channel {
            assert_eq!(cluster.call(0, &nop(&cluster, lane)), Ok(1));
        }
        cluster.stall(lane, Config::PEER_TIMEOUT * 3);
        for op in [Op::Read, Op::Write].repeat(20) {
            let transfer = Descriptor {
                data: OWN,
                result: OWN,
                ..cluster.tasks[lane].target(op, Flags::empty(), OPEN, SIZE as u64)
            };
            cluster.submit(doomed, &transfer);
        }
        let bystander = cluster.submit(0, &nop(&cluster, lane));
        cluster.run_for(Nanos::millis(10));
        cluster.kill(doomed);
        cluster.run_for(Config::PEER_TIMEOUT + Nanos::millis(1));
        assert_eq!(Arc::strong_count(&witness), 1);

        // The answers that were meant for it do not reach the heir to its seat.
        let heir = cluster.attach(0, Lane::DAEMON);
        assert_eq!(
            cluster.tasks[heir].id.seat(),
            cluster.tasks[doomed].id.seat()
        );
        assert_eq!(cluster.call(heir, &nop(&cluster, lane)), Ok(1));
        assert_eq!(cluster.outcome(bystander), Some(Ok(1)));
    }
}

#[test]
fn calls_to_nowhere_use_up_only_their_own_users_peers() {
    let mut cluster = Cluster::plain(1, 2);
    let limits = Limits {
        peers: 80,
        ..Limits::default()
    };
    cluster.engine(0).set_limits(limits);
    let (vandal, right) = (cluster.attach(0, Lane::DAEMON), nop(&cluster, 1));
    set_user(&mut cluster, vandal, 1000);
    for _ in 0..2 {
        let calls = (100..200).map(|node| cluster.submit(vandal, &Descriptor { node, ..right }));
        let calls: Vec<_> = calls.collect();
        assert_eq!(cluster.call(0, &right), Ok(1));
        let refused = |call: &&_| cluster.outcome(**call) == Some(Err(Fault::TooManyPeers));
        assert_eq!(calls.iter().filter(refused).count(), 90);
        cluster.settle(Nanos::millis(30_000));
    }
}

#[test]
fn a_full_table_takes_no_further_peer() {
    let mut cluster = Cluster::plain(1, 3);
    let limits = Limits {
        peers: 1,
        ..Limits::default()
    };
    cluster.engine(0).set_limits(limits);
    let (inward, outward) = (nop(&cluster, 0), nop(&cluster, 2));
    assert_eq!(cluster.call(1, &inward), Ok(1));
    assert_eq!(cluster.call(2, &inward), Err(Fault::Unreachable));
    assert_eq!(cluster.call(0, &outward), Err(Fault::TooManyPeers));
    assert!(cluster.engine(0).counters().dropped_too_many_peers > 0);
}

#[test]
fn with_little_memory_for_reassembly_records_land_whole_or_are_refused() {
    const LEN: usize = 9000;
    let (refused, dropped) = for_counts(|seed| {
        let mut cluster = Cluster::plain(seed, 5);
        let limits = Limits {
            reassembly: 2 * LEN,
            ..Limits::default()
        };
        cluster.engine(0).set_limits(limits);
        cluster.export(0, OPEN, 1 << 20, Rights::all());
        let header = cluster.tasks[0].memory(OPEN, 32);
        queue::initialise(header, OPEN + 64, 1 << 19).unwrap();
        cluster.network.network_faults.loss = 20;
        let mut sent = Vec::new();
        for sender in 1..5 {
            cluster.export(sender, OWN, LEN, Rights::empty());
            cluster.tasks[sender].write(OWN, &[sender as u8; LEN]);
            let record = Descriptor {
                data: OWN,
                ..cluster.tasks[0].target(Op::Stream, Flags::empty(), OPEN, LEN as u64)
            };
            sent.extend((0..10).map(|_| cluster.submit(sender, &record)));
        }
        cluster.settle(Nanos::millis(60_000));
        let count = |status| {
            let all = sent.iter().map(|ticket| cluster.outcome(*ticket));
            all.filter(|outcome| *outcome == Some(status)).count()
        };
        let (landed, refused) = (count(Ok(LEN as u32)), count(Err(Fault::Overloaded)));
        assert_eq!(landed + refused, 40);
        let stream = cluster.tasks[0].read(OPEN + 64, 41 * LEN);
        for (index, record) in stream.chunks(LEN).enumerate() {
            assert!(record == [record[0]; LEN] && (record[0] != 0) == (index < landed));
        }
        (refused as u64, cluster.engine(0).counters().dropped_no_room)
    });
    assert!(refused > 0 && dropped > 0);
}

/// The sums of what a few seeds count.
fn for_counts(run: impl Fn(u64) -> (u64, u64)) -> (u64, u64) {
    let counts = (0..8).map(run);
    counts.fold((0, 0), |sum, one| (sum.0 + one.0, sum.1 + one.1))
}
