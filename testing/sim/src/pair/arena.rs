//! The memory that a target keeps for one sender, beside its model.

use std::mem::offset_of;

use mbcf_proto::layout::signal::{ENROLL_ON_DEMAND, MEMW_SSP, QUEW};
use mbcf_proto::layout::{Invocation, QueueHeader, Rights, SignalHeader};
use mbcf_shm::queue::{self, Queue};

use super::assert_same;
use crate::generate::{FIFO_AT, LARGE, SIGNALS_AT, SMALL, SMALL_AT, STREAM_AT, STRUCTURES_AT};
use crate::model::{self, Model, Signal};
use crate::{Cluster, Task};

const LARGEST_QUEUE: usize = 0x1_8000;

pub struct Arena {
    pub task: usize,
    pub base: u64,
    pub model: Model,
}

impl Arena {
    pub fn new(cluster: &mut Cluster, sender: usize, task: usize) -> Self {
        let base = cluster.random.choice([0, 1 << 40]).unwrap() + (sender as u64 + 1) * 0x10_0000;
        let mut model = Model {
            sender: (cluster.tasks[sender].node.0, cluster.tasks[sender].id.0),
            ..Model::default()
        };
        for (addr, len) in [(base, LARGE), (base + SMALL_AT, SMALL)] {
            cluster.export(task, addr, len, Rights::all());
            model
                .memory
                .regions
                .insert(addr, (vec![0; len], Rights::all()));
        }
        cluster.export(
            task,
            base + STRUCTURES_AT,
            0x1000 + 2 * LARGEST_QUEUE,
            Rights::all(),
        );
        for (index, header) in [base + FIFO_AT, base + STREAM_AT].into_iter().enumerate() {
            let size = cluster.random.choice([64, 4000, LARGEST_QUEUE]).unwrap();
            let enrols = cluster.random.bool();
            let top = base + STRUCTURES_AT + (0x1000 + index * LARGEST_QUEUE) as u64;
            let top = top | if enrols { QueueHeader::ENROLL } else { 0 };
            queue::initialise(cluster.tasks[task].memory(header, 32), top, size as u64).unwrap();
            model.queues.insert(
                header,
                model::Queue {
                    size,
                    enrols,
                    ..model::Queue::default()
                },
            );
        }
        Self { task, base, model }
    }

    /// Gives the small region other rights and the signals other types, as their owner may.
    pub fn rearrange(&mut self, cluster: &mut Cluster) {
        let (small, rights) = (
            self.base + SMALL_AT,
            Rights::from_bits_truncate(cluster.random.u32(..)),
        );
        cluster.space(self.task).protect(small, rights).unwrap();
        self.model.memory.regions.get_mut(&small).unwrap().1 = rights;
        for addr in SIGNALS_AT.map(|offset| self.base + offset) {
            let random = &mut cluster.random;
            let (invoke, store) = (random.u32(..8), random.u32(..4) << 4);
            let queues = store == QUEW && invoke != MEMW_SSP;
            let header = SignalHeader {
                kind: invoke | store | (random.u32(..) & ENROLL_ON_DEMAND),
                condition: random.u32(..4),
                dsp: random.u64(..),
                uls: random.u64(..),
                address: self.base + if queues { FIFO_AT } else { 128 },
                size: 10_000,
                ..SignalHeader::default()
            };
            cluster.tasks[self.task]
                .memory(addr, 64)
                .put(0, &header)
                .unwrap();
            self.model.signals.insert(
                addr,
                Signal {
                    header,
                    accepted: 0,
                    is_running: false,
                },
            );
        }
    }

    /// Compares the arena and its task's handler `calls` with the model, and empties the queues.
    pub fn check(&mut self, task: &Task, calls: &[Invocation]) {
        let model = &mut self.model;
        for (addr, (bytes, _)) in &model.memory.regions {
            assert_same(&task.read(*addr, bytes.len()), bytes, "memory");
        }
        for (addr, signal) in &model.signals {
            assert_eq!(
                task.word(addr + offset_of!(SignalHeader, count) as u64),
                signal.accepted
            );
        }
        let ours = calls
            .iter()
            .filter(|call| model.signals.contains_key(&call.signal));
        assert_eq!(
            ours.copied().collect::<Vec<_>>(),
            std::mem::take(&mut model.invocations)
        );
        for (addr, expected) in &mut model.queues {
            let open = || {
                Queue::open(task.memory(*addr, 32), |at, len| {
                    Some(task.memory(at, len as usize))
                })
                .unwrap()
            };
            assert_eq!(open().is_cancelled(), expected.cancelled);
            for bytes in expected
                .records
                .drain(..)
                .chain([std::mem::take(&mut expected.bytes)])
            {
                let mut found = vec![0; bytes.len()];
                assert_eq!(
                    open().peek_bytes(bytes.len()).read(0, &mut found),
                    bytes.len()
                );
                assert_same(&found, &bytes, "a queue");
                let align = if *addr == self.base + FIFO_AT { 4 } else { 1 };
                assert!(
                    open().used() >= bytes.len()
                        && open().consume(bytes.len().next_multiple_of(align))
                );
            }
            assert_eq!(open().used(), 0, "a queue holds more than was sent");
        }
    }
}
