//! Slow and shared links, sleeping peers, outages, and paths that change.

use mbcf_engine::{Config, Nanos};
use mbcf_proto::control::{Capacity, Control};
use mbcf_proto::frame::{Frame, Kind};
use mbcf_proto::layout::{Descriptor, Rights};
use mbcf_proto::{Fault, Flags, Lane, NodeId, Op};
use mbcf_sim::{Cluster, Ticket, for_seeds};

const LEN: usize = 256 << 10;
const SHARED: u64 = 0x1_0000_0000;
const OWN: u64 = 0x100_0000;
const SECOND: Nanos = Nanos::millis(1000);

/// A byte takes this many nanoseconds at 100 Mbit/s.
const SLOW: u64 = 80;

/// Hosts with one task each, whose private memory holds its index plus one.
fn hosts(mut cluster: Cluster, count: u32, window: u32) -> Cluster {
    for node in (1..=count).map(NodeId) {
        let frame = 1514;
        let host = cluster.add_host(node, Capacity { frame, window });
        add_task(&mut cluster, host, Lane::DAEMON);
    }
    cluster.run_for(Nanos::millis(50));
    cluster
}

fn add_task(cluster: &mut Cluster, host: usize, lane: Lane) -> usize {
    let task = cluster.attach(host, lane);
    cluster.export(task, SHARED, LEN, Rights::all());
    cluster.export(task, OWN, LEN, Rights::empty());
    cluster.tasks[task].write(OWN, &vec![task as u8 + 1; LEN]);
    task
}

fn on(cluster: &Cluster, target: usize, op: Op, len: usize) -> Descriptor {
    Descriptor {
        data: OWN,
        result: OWN,
        ..cluster.tasks[target].target(op, Flags::empty(), SHARED, len as u64)
    }
}

fn write(cluster: &mut Cluster, sender: usize, target: usize) -> Ticket {
    cluster.submit(sender, &on(cluster, target, Op::Write, LEN))
}

/// Has every other task write to task 0 for `time`, each starting a little later than the last.
/// Returns how many writes each completed.
fn incast(cluster: &mut Cluster, time: Nanos) -> Vec<usize> {
    let (mut issued, start) = (vec![0; cluster.tasks.len() - 1], cluster.now);
    while cluster.now - start < time {
        for (index, issued) in issued.iter_mut().enumerate() {
            let has_started = cluster.now - start >= time / 100 * index as u64;
            while has_started && cluster.tasks[index + 1].pending() < 8 {
                write(cluster, index + 1, 0);
                *issued += 1;
            }
        }
        cluster.run_for(Nanos::millis(1));
    }
    issued.iter().map(|issued| issued - 8).collect()
}

/// Of all the frames that the tasks' engines have sent, the share that were repeats.
fn repeated(cluster: &mut Cluster) -> f64 {
    let (mut repeats, mut all) = (0, 0);
    for task in 0..cluster.tasks.len() {
        let counters = cluster.engine(task).counters();
        (repeats, all) = (repeats + counters.retransmits, all + counters.frames_sent);
    }
    repeats as f64 / all as f64
}

#[test]
fn six_senders_into_one_deep_queue_each_get_a_third_of_an_even_share() {
    for_seeds(2, |seed| {
        let mut cluster = hosts(Cluster::new(seed), 7, 1024);
        cluster.network.nanos_per_byte = SLOW;
        cluster.network.network_faults.queue = Some(1380);
        let shares = incast(&mut cluster, SECOND * 5);
        let even = shares.iter().sum::<usize>() / shares.len();
        assert!(even > 30, "{shares:?}");
        assert!(shares.iter().all(|share| share * 3 >= even), "{shares:?}");
    });
}

#[test]
fn four_senders_together_keep_within_a_small_receive_queue() {
    for_seeds(2, |seed| {
        let mut cluster = hosts(Cluster::new(seed), 5, 92);
        cluster.network.network_faults.queue = Some(184);
        incast(&mut cluster, Nanos::millis(200));
        assert!(repeated(&mut cluster) < 0.001);
    });
}

#[test]
fn an_overflowing_queue_halves_the_window_and_noise_does_not() {
    let deepest_cut = |queue, loss| {
        let mut cluster = hosts(Cluster::new(1), 2, 1024);
        cluster.network.network_faults.queue = queue;
        cluster.network.network_faults.loss = loss;
        cluster.network.nanos_per_byte = if loss == 0 { SLOW } else { 1 };
        incast(&mut cluster, Nanos::millis(if loss == 0 { 300 } else { 5 }));
        (0..40).for_each(|_| _ = write(&mut cluster, 1, 0));
        let mut windows = Vec::new();
        while cluster.tasks[1].pending() > 4 {
            cluster.run_for(Nanos::micros(100));
            windows.extend(cluster.engine(1).peers().map(|(_, it)| it.window));
        }
        let cuts = windows.windows(2).map(|pair| pair[1] * 100 / pair[0]);
        cuts.min().unwrap()
    };
    assert!(deepest_cut(Some(44), 0) <= 50);
    assert!(deepest_cut(None, 1) > 50);
}

#[test]
fn a_deep_queue_is_measured_and_draws_no_repeats() {
    for_seeds(2, |seed| {
        let mut cluster = hosts(Cluster::new(seed), 2, 330);
        cluster.network.nanos_per_byte = SLOW;
        incast(&mut cluster, SECOND * 2);
        assert!(repeated(&mut cluster) < 0.001);
        // 330 frames take 40 ms.
        let round_trip = Nanos(cluster.engine(1).peers().next().unwrap().1.round_trip_ns);
        let truth = Nanos::millis(25)..Nanos::millis(45);
        assert!(truth.contains(&round_trip), "{round_trip:?}");
    });
}

#[test]
fn a_peer_that_sleeps_is_sent_nothing_twice_and_does_not_count_as_far() {
    let mut cluster = hosts(Cluster::new(1), 2, 256);
    for turn in 0..1000 {
        if turn % 3 == 0 {
            let nap = Nanos(cluster.random.u64(..10_000_000));
            cluster.stall(1, nap);
        }
        assert_eq!(cluster.call(0, &on(&cluster, 1, Op::FetchAdd, 8)), Ok(1));
    }
    let counters = cluster.engine(0).counters();
    assert_eq!(counters.retransmits, 0);
    assert!(counters.timeouts < 10, "{}", counters.timeouts);
    let round_trip = Nanos(cluster.engine(0).peers().next().unwrap().1.round_trip_ns);
    assert!(round_trip < Nanos::micros(50), "{round_trip:?}");
}

#[test]
fn traffic_goes_on_in_smaller_frames_when_the_path_shrinks() {
    for_seeds(8, |seed| {
        let mut cluster = Cluster::new(seed);
        cluster.stream_threshold = (seed > 4).then_some(6000);
        let mut cluster = hosts(cluster, 2, 256);
        cluster.network.network_faults.loss = seed as u32 % 4;
        let mut writes = Vec::from_iter((0..12).map(|_| write(&mut cluster, 0, 1)));
        cluster.run_until(SECOND, |it| it.tasks[0].pending() <= 8);
        cluster.network.mtu = 1400;
        cluster.network.streams.lock().stall_all();
        cluster.tasks[1].write(SHARED, &vec![0; LEN]);
        writes.push(write(&mut cluster, 0, 1));
        cluster.settle(SECOND * 3);
        assert!(
            writes
                .iter()
                .all(|it| cluster.outcome(*it) == Some(Ok(LEN as u32)))
        );
        assert!(cluster.tasks[1].read(SHARED, LEN) == vec![1; LEN]);
        cluster.run_for(SECOND);
        assert_eq!(cluster.engine(0).peers().next().unwrap().1.frame_size, 1400);
    });
}

#[test]
fn a_patient_task_outlasts_an_outage_while_another_keeps_the_usual_timeout() {
    for_seeds(4, |seed| {
        let mut cluster = Cluster::new(seed);
        cluster.stream_threshold = (seed > 2).then_some(6000);
        let mut cluster = hosts(cluster, 2, 256);
        let (patient, usual) = (0, add_task(&mut cluster, 0, Lane::DAEMON));
        let id = cluster.tasks[patient].id;
        cluster.engine(patient).set_peer_timeout(id, SECOND * 100);
        write(&mut cluster, patient, 1);
        cluster.run_for(SECOND);

        cluster.network.cuts.extend([(0, 1), (1, 0)]);
        let lost = [write(&mut cluster, usual, 1), write(&mut cluster, usual, 1)];
        cluster.run_for(Nanos::millis(1));
        let kept = write(&mut cluster, patient, 1);
        cluster.run_for(Config::PEER_TIMEOUT + SECOND);
        assert_eq!(cluster.outcome(lost[0]), Some(Err(Fault::PeerLost)));
        assert!(cluster.outcome(lost[1]).is_some_and(|it| it.is_err()));
        // The memory of an operation that has ended is its task's again, and must not be sent.
        cluster.tasks[usual].write(OWN, &vec![0xee; LEN]);
        cluster.run_for(SECOND * 50);
        cluster.network.heal();
        cluster.run_until(SECOND, |it| {
            assert_ne!(it.tasks[1].read(SHARED, 1), [0xee]);
            it.outcome(kept).is_some()
        });
        assert_eq!(cluster.outcome(kept), Some(Ok(LEN as u32)));

        cluster.network.cuts.extend([(0, 1), (1, 0)]);
        let (start, last) = (cluster.now, write(&mut cluster, patient, 1));
        cluster.settle(SECOND * 102);
        assert_eq!(cluster.outcome(last), Some(Err(Fault::PeerLost)));
        assert!(cluster.now - start >= SECOND * 100);
    });
}

#[test]
fn lanes_find_each_other_with_no_broadcast() {
    let mut cluster = hosts(Cluster::new(1), 4, 256);
    let lanes = (0..32).map(|rank| add_task(&mut cluster, rank % 4, Lane(rank as u8 / 4 + 1)));
    let lanes = Vec::from_iter(lanes);
    cluster.network.wiretap = Some(Vec::new());
    let mut greetings = Vec::new();
    for (sender, target) in lanes
        .iter()
        .flat_map(|it| lanes.iter().map(move |to| (it, to)))
    {
        greetings.push(cluster.submit(*sender, &on(&cluster, *target, Op::Nop, 0)));
    }
    cluster.settle(SECOND);
    assert!(
        greetings
            .iter()
            .all(|it| cluster.outcome(*it) == Some(Ok(1)))
    );
    for packet in cluster.network.wiretap.take().unwrap() {
        let frame = Frame::parse(&packet.bytes).unwrap();
        if let Ok(Kind::Control(Control::Seek { about })) = frame.kind() {
            assert_eq!(about.node, cluster.node(packet.host));
        }
    }
}

#[test]
fn a_spare_host_that_ran_unplugged_gives_way_to_the_node_that_the_cluster_knows() {
    for_seeds(4, |seed| {
        let mut cluster = hosts(Cluster::new(seed), 1, 256);
        let (frame, window) = (1514, 256);
        let (spare, working) = (1, 2);
        let cuts = [0, working].map(|other| [(spare, other), (other, spare)]);
        cluster.network.cuts.extend(cuts.as_flattened());
        for wait in [SECOND * 600, SECOND * 10] {
            let host = cluster.add_host(NodeId(2), Capacity { frame, window });
            cluster.attach(host, Lane::DAEMON);
            cluster.run_for(wait);
        }
        cluster.network.heal();
        cluster.run_for(SECOND * 10);
        let must_stop = [spare, working].map(|task| cluster.engine(task).take_duplicate());
        let must_stop = must_stop.map(|other| other.is_some_and(|it| it.is_senior));
        assert_eq!(must_stop, [true, false]);
    });
}
