//! Steady traffic allocates nothing, and a peer cannot make an engine hoard memory.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use mbcf_engine::{Config, Engine, Entropy, Nanos, NoLanes};
use mbcf_proto::body::Tasks;
use mbcf_proto::control::Capacity;
use mbcf_proto::frame::{self, BODY, Envelope, Frame};
use mbcf_proto::layout::{Descriptor, Rights};
use mbcf_proto::link::{Address, Rail, Wire};
use mbcf_proto::{ClusterId, Command, Endpoint, Key, NodeId, Op, Request, TaskId};
use mbcf_shm::pipe::{self, Pipe};
use mbcf_shm::port::{Port, Slot, TaskSide};
use mbcf_shm::{Block, queue};

const MEMORY: u64 = 0x10_0000;
const STREAM: u64 = MEMORY + 0x8_0000;
const KEY: Key = Key(7);

thread_local! {
    /// All the bytes that this thread has ever asked for.
    static ALLOCATED: Cell<usize> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: every call is passed on unchanged to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATED.set(ALLOCATED.get() + layout.size());
        // SAFETY: the caller's promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(memory, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// A link that allocates nothing itself.
struct Cable(Block);

impl Cable {
    fn pipe(&self) -> Pipe<'_> {
        Pipe::new(self.0.span()).unwrap()
    }
}

impl Wire for Cable {
    fn send(&mut self, _: Address, frames: &mut [&mut [u8]]) -> usize {
        frames
            .iter()
            .take_while(|frame| self.pipe().push(frame))
            .count()
    }
}

struct Node {
    engine: Engine,
    task: TaskId,
    port: Port,
    side: TaskSide,
    outgoing: Cable,
    now: Nanos,
}

fn address(node: usize) -> Address {
    Address::Mac([node as u8; 6], Rail::FIRST)
}

fn node(number: u32) -> Node {
    let config = Config {
        cluster: ClusterId::default(),
        endpoint: Endpoint::daemon(NodeId(number)),
        boot: 1000 + number * 1000,
        entropy: Entropy::default(),
        keyring: Default::default(),
        link: Capacity {
            frame: 1514,
            window: 256,
        },
        beacons: vec![Address::BROADCAST],
        peer_timeout: Config::PEER_TIMEOUT,
    };
    let (now, port, memory) = (Nanos(0), Port::private(), Block::zeroed(1 << 20));
    let mut engine = Engine::new(config, Box::new(NoLanes), now);
    let task = engine.attach(port.clone(), KEY).unwrap();
    queue::initialise(memory.span().split(0x8_0000).1, STREAM + 32, 0x1_0000).unwrap();
    engine
        .space(task)
        .unwrap()
        .insert(MEMORY, memory, Rights::all())
        .unwrap();
    let (side, outgoing) = (TaskSide::default(), Cable(Block::zeroed(pipe::SIZE)));
    Node {
        engine,
        task,
        port,
        side,
        outgoing,
        now,
    }
}

/// Has node 0 do one of each kind of operation on both nodes. Returns its last envelope.
fn exchange(nodes: &mut [Node; 2]) -> Envelope {
    let (mut slots, mut last, mut buffer) = (0, Envelope::default(), [0; 1514]);
    for target in 0..2 {
        for (op, addr, len) in [
            (Op::Write, MEMORY, 8),
            (Op::WriteFlag, MEMORY, 100_000),
            (Op::Read, MEMORY, 100_000),
            (Op::FetchAdd, MEMORY, 8),
            (Op::Stream, STREAM, 5000),
            (Op::StreamRead, STREAM, 5000),
        ] {
            let descriptor = Descriptor {
                command: Command::new(op).word(),
                node: target as u32,
                task: nodes[target].task.0,
                key: KEY.0,
                addr,
                len,
                addr2: MEMORY,
                data: MEMORY,
                result: MEMORY,
                ..Descriptor::default()
            };
            nodes[0].port.describe(Slot(slots), &descriptor);
            nodes[0].side.submit(&nodes[0].port, &[Slot(slots)]);
            slots += 1;
        }
    }
    nodes[0].engine.watch(nodes[0].task);
    while slots > 0 {
        for (this, other) in [(0, 1), (1, 0)] {
            let [node, peer] = nodes.get_disjoint_mut([this, other]).unwrap();
            node.now += Nanos::micros(5);
            while let Some(frame) = peer.outgoing.pipe().pop(&mut buffer) {
                node.engine.receive(node.now, address(other), frame, None);
                if other == 0 {
                    last = Frame::parse(frame).unwrap().envelope;
                }
            }
            node.engine.advance(node.now, &mut node.outgoing);
            node.engine.drain_events(|_, _, _| {});
            while let Some((_, status)) = node.side.completion(&node.port) {
                status.unwrap();
                slots -= 1;
            }
        }
    }
    last
}

#[test]
fn steady_traffic_allocates_nothing() {
    let mut nodes = [node(0), node(1)];
    // The queues grow to their size, and the first announcements go by.
    while nodes[0].now < Nanos::millis(60) {
        exchange(&mut nodes);
    }
    let before = ALLOCATED.get();
    (0..500).for_each(|_| _ = exchange(&mut nodes));
    assert_eq!(ALLOCATED.get() - before, 0);
}

#[test]
fn a_peer_that_asks_for_replies_and_takes_none_costs_bounded_memory() {
    let mut nodes = [node(0), node(1)];
    let mut envelope = exchange(&mut nodes);
    let [greedy, target] = &mut nodes;
    let tasks = Tasks {
        source: greedy.task,
        source_key: KEY,
        target: target.task,
        target_key: KEY,
    };
    let read = Request {
        addr: MEMORY,
        len: 65_536,
        size: 65_536,
        ..Request::new(Command::new(Op::Read))
    };
    let (before, mut bytes) = (ALLOCATED.get(), [0; 1514]);
    frame::begin(&mut bytes, &tasks);
    let end = (0..80).fold(BODY, |end, _| read.emit(&mut bytes, end).1);
    for _ in 0..20_000 {
        let len = frame::finish(&mut bytes, end, &envelope);
        target
            .engine
            .receive(target.now, address(0), &bytes[..len], None);
        target.engine.advance(target.now, &mut target.outgoing);
        envelope.seq += 1;
    }
    assert!(target.engine.counters().dropped_backlog > 0);
    assert!(ALLOCATED.get() - before < 8 << 20);
}
