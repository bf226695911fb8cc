//! Records that a lane's task writes straight into frames. Nobody hears of their success, so each
//! must land once and in order, or be given back whole.

use mbcf_engine::{Config, Injection, Nanos};
use mbcf_proto::layout::{QueueHeader, Rights};
use mbcf_proto::{Fault, Flags, Lane, Op};
use mbcf_shm::queue::{self, Queue, record_size};
use mbcf_sim::{Cluster, NetworkFaults, for_seeds};

const FIFO: u64 = 0x1_0000_0000;
const HEADER: usize = size_of::<QueueHeader>();

/// The FIFO holds ten records of one word.
const ROOM: usize = 10 * record_size(8) + 4;

const TARGET: usize = 1;
const LANE: usize = 2;

fn connected(seed: u64) -> Cluster {
    let mut cluster = Cluster::plain(seed, 2);
    cluster.attach(0, Lane(1));
    cluster.export(TARGET, FIFO, HEADER + ROOM, Rights::all());
    let header = cluster.tasks[TARGET].memory(FIFO, HEADER);
    queue::initialise(header, FIFO + HEADER as u64, ROOM as u64).unwrap();
    assert!(!inject(&mut cluster, 0), "there is no channel yet");
    follow_up(&mut cluster);
    cluster
}

/// Runs a NOP, after which every earlier record has landed or been given back.
fn follow_up(cluster: &mut Cluster) {
    let nop = cluster.tasks[TARGET].target(Op::Nop, Flags::empty(), 0, 0);
    assert_eq!(cluster.call(LANE, &nop), Ok(1));
}

fn inject(cluster: &mut Cluster, word: u64) -> bool {
    let (target, now) = (&cluster.tasks[TARGET], cluster.now);
    let record = Injection {
        node: target.node,
        task: target.id,
        key: target.key,
        fifo: FIFO,
        len: 8,
        wakes: false,
    };
    cluster.ring(LANE);
    (cluster.engine(LANE)).inject(now, &record, |room| room.put(0, &word).unwrap())
}

fn take_landed(cluster: &Cluster) -> Vec<u64> {
    let target = &cluster.tasks[TARGET];
    let take = || {
        let buffer = |top, len| Some(target.memory(top, len as usize));
        let queue = Queue::open(target.memory(FIFO, HEADER), buffer).unwrap();
        let mut word = [0; 8];
        assert_eq!(queue.peek_record().ok()?.1.read(0, &mut word), 8);
        assert!(queue.consume(record_size(8)));
        Some(u64::from_ne_bytes(word))
    };
    std::iter::from_fn(take).collect()
}

fn take_failed(cluster: &mut Cluster) -> Vec<(u64, Fault)> {
    let failed = cluster.engine(LANE).failed_injections().unwrap().drain(..);
    let word = |data: Vec<u8>| u64::from_ne_bytes(data.try_into().unwrap());
    failed.map(|it| (word(it.data), it.fault)).collect()
}

#[test]
fn on_a_faulty_network_each_record_lands_in_order_or_is_given_back() {
    for_seeds(50, |seed| {
        let mut cluster = connected(seed);
        cluster.network.network_faults = NetworkFaults {
            loss: 20,
            duplication: 10,
            reordering: 10,
            ..NetworkFaults::default()
        };
        let (mut sent, mut landed) = (0, Vec::new());
        while sent < 300 {
            sent += u64::from(inject(&mut cluster, sent));
            let pause = Nanos::micros(cluster.random.u64(1..100));
            cluster.run_for(pause);
            if cluster.random.u8(..40) == 0 {
                landed.extend(take_landed(&cluster));
            }
        }
        follow_up(&mut cluster);
        landed.extend(take_landed(&cluster));
        let (refused, faults): (Vec<_>, Vec<_>) = take_failed(&mut cluster).into_iter().unzip();
        assert!(landed.is_sorted() && refused.is_sorted());
        assert!(!faults.is_empty() && faults.iter().all(|fault| *fault == Fault::Full));
        let mut all = [landed, refused].concat();
        all.sort_unstable();
        assert_eq!(all, Vec::from_iter(0..sent));
    });
}

#[test]
fn records_that_are_lost_with_their_channel_are_given_back() {
    let mut cluster = connected(1);
    assert!(inject(&mut cluster, 0));
    follow_up(&mut cluster);
    cluster.network.cuts.insert((0, 1));
    for word in 1..4 {
        assert!(inject(&mut cluster, word));
        cluster.run_for(Nanos::micros(10));
    }
    cluster.run_for(Config::PEER_TIMEOUT * 2);
    assert_eq!(take_landed(&cluster), [0]);
    let lost = take_failed(&mut cluster).into_iter().map(|(word, _)| word);
    assert_eq!(Vec::from_iter(lost), [1, 2, 3]);
}

#[test]
fn a_record_does_not_overtake_a_request_in_the_port() {
    let mut cluster = connected(1);
    let nop = cluster.tasks[TARGET].target(Op::Nop, Flags::empty(), 0, 0);
    cluster.submit(LANE, &nop);
    assert!(!inject(&mut cluster, 0));
}
