//! Engines are fed nonsense that passes the first checks. They must not panic, must not write
//! where no right allows it, and must work again afterwards.

mod guards;

use fastrand::Rng;
use mbcf_engine::Nanos;
use mbcf_proto::frame::{self, BODY, Frame};
use mbcf_proto::layout::{Descriptor, IN_PORT, Rights, SignalHeader, signal};
use mbcf_proto::link::MAX_FRAME;
use mbcf_proto::{Flags, Lane, Malformed, Op};
use mbcf_shm::port::{self, Port, Slot, TaskSide};
use mbcf_shm::{Block, queue};
use mbcf_sim::{Cluster, Packet, for_seeds, vary_fields};

const SIZE: usize = 0x1_0000;
const OPEN: u64 = 0x1_0000;
/// Right behind the open region, so that an overrun would reach it.
const READ_ONLY: u64 = 0x2_0000;
const OWN: u64 = 0x4_0000;
const QUEUE: u64 = OPEN + 0x8000;
const SIGNAL: u64 = OPEN + 0x8040;

fn furnished(seed: u64) -> Cluster {
    let mut cluster = Cluster::plain(seed, 2);
    for task in 0..2 {
        cluster.export(task, OPEN, SIZE, Rights::all());
        cluster.export(task, READ_ONLY, SIZE, Rights::READ);
        cluster.export(task, OWN, SIZE, Rights::empty());
        cluster.tasks[task].write(OWN, &[0xa5; SIZE]);
        set_up_structures(&cluster, task);
    }
    cluster
}

fn set_up_structures(cluster: &Cluster, task: usize) {
    let task = &cluster.tasks[task];
    queue::initialise(task.memory(QUEUE, 32), OPEN + 0x9000, 0x4000).unwrap();
    let kind = signal::DSP_INVOKE | signal::MEMW_OFFSET;
    let header = SignalHeader {
        kind,
        condition: signal::EVERY_TIME_NONBLK,
        address: OPEN,
        ..SignalHeader::default()
    };
    task.memory(SIGNAL, 64).put(0, &header).unwrap();
}

/// A value near one of the edges that checks get wrong.
fn awkward(random: &mut Rng) -> u64 {
    let edges = [
        0,
        0,
        0,
        256,
        OPEN,
        QUEUE,
        SIGNAL,
        READ_ONLY,
        1 << 32,
        IN_PORT,
        random.u64(..),
    ];
    let edge = random.choice(edges).unwrap();
    edge.wrapping_add_signed(random.choice([0, 0, 0, 1, -1, 4, 8, -8, 64]).unwrap())
}

fn sound_operation(cluster: &mut Cluster, target: usize) -> Descriptor {
    let random = &mut cluster.random;
    let op = Op::ALL[random.usize(..Op::ALL.len())];
    let addr = match op {
        Op::Signal => SIGNAL,
        _ if op.is_record() || op == Op::StreamRead => QUEUE,
        _ => OPEN,
    };
    let flags = Flags::from_bits_truncate(random.u32(..));
    let base =
        cluster.tasks[target].target(op, flags, addr, random.choice([0, 4, 8, 64, 4000]).unwrap());
    Descriptor {
        addr2: random.choice([3, OPEN]).unwrap(),
        data: OWN,
        result: OWN,
        ..base
    }
}

/// The frame with a few fields changed, and its CRC made good.
fn mutate(packet: &Packet, random: &mut Rng) -> Packet {
    let parsed = Frame::parse(&packet.bytes).unwrap();
    let (mut envelope, mut end) = (parsed.envelope, BODY + parsed.body.len());
    let mut bytes = packet.bytes.clone();
    bytes.resize(MAX_FRAME, 0);
    for _ in 0..random.u8(1..3) {
        let at = 4 * random.usize(6..end.min(128) / 4);
        match random.u8(..12) {
            0 => envelope.seq += random.u32(..2000),
            1 => envelope.ack += random.u32(..8),
            2 => envelope.done += random.u32(..8),
            3 => envelope.sack = random.u32(..),
            4 => end = BODY + 4 * random.usize(1..64),
            5..8 => bytes[at + random.usize(..4)] ^= 1 << random.u8(..8),
            8 => bytes[at..at + 8].copy_from_slice(&awkward(random).to_le_bytes()),
            _ => bytes[at..at + 4].copy_from_slice(&(awkward(random) as u32).to_le_bytes()),
        }
    }
    let len = frame::finish(&mut bytes, end, &envelope);
    bytes.truncate(len);
    Packet {
        bytes,
        ..packet.clone()
    }
}

fn assert_untouched(cluster: &Cluster, task: usize) {
    assert!(cluster.tasks[task].read(READ_ONLY, SIZE) == [0; SIZE]);
    assert!(cluster.tasks[task].read(OWN + 4000, SIZE - 4000) == [0xa5; SIZE - 4000]);
}

/// The first try may find the channel out of step. The second must succeed.
fn require_progress(cluster: &mut Cluster, sender: usize, target: usize) {
    // The garbage may have held a sound USER_STOP.
    for op in [Op::UserResume, Op::Nop] {
        let operation = cluster.tasks[target].target(op, Flags::empty(), 0, 0);
        assert!((0..2).any(|_| cluster.call(sender, &operation).is_ok()));
    }
}

#[test]
fn mutated_frames_write_only_where_they_may() {
    for_seeds(100, |seed| {
        let mut cluster = furnished(seed);
        let mut random = cluster.random.fork();
        for _ in 0..100 {
            let sender = random.usize(..2);
            let operation = sound_operation(&mut cluster, 1 - sender);
            cluster.submit(sender, &operation);
            let end = cluster.now + Nanos::micros(random.choice([10, 300, 20_000]).unwrap());
            while cluster.step(end) {
                // The forgery arrives first, so it is the one that is taken.
                for packet in std::mem::take(&mut cluster.network.archive) {
                    if random.u8(..6) == 0 {
                        cluster
                            .network
                            .schedule(cluster.now, mutate(&packet, &mut random));
                    }
                }
            }
        }
        cluster.settle(Nanos::millis(30_000));
        for task in 0..2 {
            assert_untouched(&cluster, task);
        }
        // A forged frame may lie far ahead in the window, so only a new channel is sure to work.
        cluster.restart(1, None);
        let fresh = cluster.attach(1, Lane::DAEMON);
        require_progress(&mut cluster, 0, fresh);
    });
}

#[test]
fn a_frame_above_the_largest_size_is_dropped() {
    let mut cluster = furnished(1);
    require_progress(&mut cluster, 0, 1);
    let is_request = |packet: &&Packet| Frame::parse(&packet.bytes).unwrap().body == [1, 0, 0, 0];
    let mut packet = cluster
        .network
        .archive
        .iter()
        .find(is_request)
        .unwrap()
        .clone();
    let mut envelope = Frame::parse(&packet.bytes).unwrap().envelope;
    envelope.seq += 5;
    packet.bytes.resize(60_032, 0);
    frame::finish(&mut packet.bytes, 60_000, &envelope);
    cluster.network.schedule(cluster.now, packet);
    require_progress(&mut cluster, 0, 1);
    assert_eq!(
        cluster.engine(1).counters().malformed[&Malformed::Length],
        1
    );
}

#[test]
fn wild_descriptors_all_complete() {
    for_seeds(40, |seed| {
        let mut cluster = furnished(seed);
        for _ in 0..500 {
            let (sound, random) = (sound_operation(&mut cluster, 1), &mut cluster.random);
            let wild = vary_fields(sound, |usual, is_wide| match random.u8(..7) {
                0 if is_wide => awkward(random),
                0 => usual ^ awkward(random),
                _ => usual,
            });
            // Wrong keys would have the sender throttled.
            let wild = Descriptor {
                key: sound.key,
                ..wild
            };
            cluster.submit(0, &wild);
        }
        cluster.settle(Nanos::millis(30_000));
        assert_untouched(&cluster, 1);
        require_progress(&mut cluster, 0, 1);
    });
}

#[test]
fn scribbled_headers_harm_only_the_buffers_that_they_name() {
    for_seeds(20, |seed| {
        let mut cluster = furnished(seed);
        for _ in 0..300 {
            set_up_structures(&cluster, 1);
            let at = cluster.random.choice([QUEUE, SIGNAL]).unwrap() + 8 * cluster.random.u64(..7);
            let value = awkward(&mut cluster.random);
            cluster.tasks[1].write(at, &value.to_ne_bytes());
            let (op, addr) = cluster
                .random
                .choice([
                    (Op::Fifo, QUEUE),
                    (Op::StreamRetry, QUEUE),
                    (Op::StreamRead, QUEUE),
                    (Op::Signal, SIGNAL),
                ])
                .unwrap();
            let base = cluster.tasks[1].target(op, Flags::STAT, addr, cluster.random.u64(..4000));
            let addr2 = awkward(&mut cluster.random);
            _ = cluster.call(
                0,
                &Descriptor {
                    addr2,
                    data: OWN,
                    result: OWN,
                    ..base
                },
            );
        }
        (0..2).for_each(|task| assert_untouched(&cluster, task));
        require_progress(&mut cluster, 0, 1);
    });
}

#[test]
fn a_task_that_scribbles_on_its_port_is_expelled_alone() {
    for_seeds(10, |seed| {
        let mut cluster = furnished(seed);
        let (block, mut side) = (Block::zeroed(port::SIZE), TaskSide::default());
        let (port, key) = (Port::new(block.clone()).unwrap(), cluster.tasks[0].key);
        let vandal = cluster.engine(0).attach(port.clone(), key).unwrap();
        for slot in (0..100).map(Slot) {
            let mut noise = vec![0; cluster.random.usize(..4096)];
            cluster.random.fill(&mut noise);
            // The request ring is spared, so that the engine goes on reading the rest.
            let at = cluster
                .random
                .choice([0, 20_480 + usize::from(slot.0) * 1000])
                .unwrap();
            block.span().split(at).1.write(&noise[..]);
            side.submit(&port, &[slot]);
            cluster.engine(0).watch(vandal);
            require_progress(&mut cluster, 0, 1);
        }
        let nop = cluster.tasks[1].target(Op::Nop, Flags::empty(), 0, 0);
        port.describe(Slot(0), &nop);
        side.submit(&port, &[Slot(0), Slot(0)]);
        cluster.engine(0).watch(vandal);
        require_progress(&mut cluster, 0, 1);
        assert_eq!(cluster.engine(0).take_expelled(), Some(vandal));
        (0..2).for_each(|task| assert_untouched(&cluster, task));
    });
}
