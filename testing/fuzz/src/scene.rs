//! The simulated cluster that the engine's targets attack.

use mbcf_engine::{Limits, Nanos};
use mbcf_proto::control::Capacity;
use mbcf_proto::layout::{Descriptor, IN_PORT, Rights, SignalHeader, signal};
use mbcf_proto::{Flags, Lane, NodeId, Op, Order};
use mbcf_shm::{Span, queue};
use mbcf_sim::Cluster;

use crate::script::Script;

/// Task 0 is on the first host's daemon, task 1 on the second's, and task 2 on a lane of that.
pub const TASKS: usize = 3;

pub const SIZE: usize = 0x4000;

/// A region with every right.
pub const OPEN: u64 = 0x1_0000;

/// Right behind it, so that an overrun would reach them: one that peers may read, and one that
/// they may not use. Neither is ever to change.
const READ_ONLY: u64 = OPEN + SIZE as u64;
const CLOSED: u64 = READ_ONLY + SIZE as u64;

const QUEUE: u64 = OPEN + 0x2000;
const SIGNAL: u64 = QUEUE + 64;
const ORDER: u64 = SIGNAL + 64;
const SECRET: [u8; 8] = *b"<secret>";

/// Values that checks get wrong.
pub const EDGES: [u64; 9] = [
    0,
    0x1000,
    OPEN,
    QUEUE,
    SIGNAL,
    READ_ONLY,
    CLOSED,
    1 << 32,
    IN_PORT,
];

/// Adds two hosts and their tasks to an empty cluster.
pub fn populate(mut cluster: Cluster, script: &mut Script<'_>) -> Cluster {
    for node in [1, 2].map(NodeId) {
        let (frame, window) = (1514, 256);
        let host = cluster.add_host(node, Capacity { frame, window });
        cluster.attach(host, Lane::DAEMON);
    }
    cluster.attach(1, Lane(1));
    let reassembly = script.pick(&[1 << 20, 4096]);
    for task in 0..TASKS {
        cluster.engine(task).set_limits(Limits {
            reassembly,
            ..Limits::default()
        });
        cluster.export(task, OPEN, SIZE, Rights::all());
        cluster.export(task, READ_ONLY, SIZE, Rights::READ);
        cluster.export(task, CLOSED, SIZE, Rights::empty());
        cluster.tasks[task].write(CLOSED, &SECRET.repeat(SIZE / 8));
        lay_out(&cluster, cluster.tasks[task].memory(OPEN, SIZE));
    }
    cluster
}

/// Puts a queue, a signal and an order in the region at [`OPEN`].
pub fn lay_out(cluster: &Cluster, region: Span<'_>) {
    let at = |addr| region.split((addr - OPEN) as usize).1;
    queue::initialise(at(QUEUE), OPEN + 0x2100, 0x1e00).unwrap();
    let header = SignalHeader {
        kind: signal::DSP_INVOKE | signal::MEMW_OFFSET,
        condition: signal::EVERY_TIME_NONBLK,
        address: OPEN,
        ..SignalHeader::default()
    };
    at(SIGNAL).put(0, &header).unwrap();
    let destination = &cluster.tasks[1];
    let order = Order {
        node: destination.node.0.into(),
        task: destination.id.0.into(),
        key: destination.key.0.into(),
        to: OPEN.into(),
        len: 3000.into(),
        report: OPEN.into(),
        ..Order::default()
    };
    at(ORDER).put(0, &order).unwrap();
}

/// An operation that a careful program might send to `target`.
pub fn operation(cluster: &Cluster, target: usize, script: &mut Script<'_>) -> Descriptor {
    let op = script.pick(Op::ALL);
    let addr = match op {
        Op::Signal => SIGNAL,
        _ if op.is_record() || op == Op::StreamRead => QUEUE,
        _ => OPEN,
    };
    let flags = Flags::from_bits_truncate(u32::from(script.byte()) * 0x101);
    let len = script.pick(&[8, 4, 0, 64, 4000, 8000]);
    Descriptor {
        addr2: script.pick(&[OPEN, 3]),
        data: if op == Op::Copy { ORDER } else { OPEN },
        result: OPEN,
        ..cluster.tasks[target].target(op, flags, addr, len)
    }
}

pub fn pause(cluster: &mut Cluster, script: &mut Script<'_>) {
    cluster.run_for(Nanos::micros(script.pick(&[3, 8, 30, 300, 20_000])));
}

/// Nothing was written, or fetched from, where no right allows it.
pub fn check_memory(cluster: &Cluster) {
    for task in &cluster.tasks[..TASKS] {
        assert!(task.read(READ_ONLY, SIZE) == [0; SIZE]);
        assert!(task.read(CLOSED, SIZE) == SECRET.repeat(SIZE / 8));
        assert!(!task.read(OPEN, SIZE).windows(8).any(|it| it == SECRET));
    }
}

/// A command that succeeds even if its target has been stopped.
pub fn probe(cluster: &Cluster, target: usize) -> Descriptor {
    cluster.tasks[target].target(Op::UserResume, Flags::empty(), 0, 0)
}
