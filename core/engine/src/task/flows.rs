//! The operations that wait for one destination.
//!
//! Each task's operations keep their order, and the tasks take turns, so that one task's long
//! transfer does not hold up another's.

use std::collections::VecDeque;

use mbcf_shm::port::Slot;

use crate::task::{TaskTable, Ticket};

/// One task's queue, linked through its operations.
#[derive(Clone, Copy, Debug)]
struct Flow {
    seat: u16,
    first: Slot,
    last: Slot,
    /// The bytes of data that have had another operation behind them, since it was last empty.
    bytes: u64,
}

#[derive(Debug, Default)]
pub(crate) struct Flows {
    turns: VecDeque<Flow>,
    /// Where the last push found its flow. Requests come in runs from one task.
    recent: usize,
}

impl Flows {
    /// How many tasks are waiting.
    #[inline]
    pub fn len(&self) -> usize {
        self.turns.len()
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.turns.is_empty()
    }

    #[inline]
    pub fn push(&mut self, tasks: &mut TaskTable, Ticket { seat, slot }: Ticket) {
        if self
            .turns
            .get(self.recent)
            .is_none_or(|flow| flow.seat != seat)
        {
            let found = self.turns.iter().position(|flow| flow.seat == seat);
            self.recent = found.unwrap_or(self.turns.len());
        }
        match self.turns.get_mut(self.recent) {
            Some(flow) => {
                let before = tasks.seated_mut(seat).operation(flow.last).0;
                if before.request.command.op.sends_data() {
                    flow.bytes = flow.bytes.saturating_add(before.bytes());
                }
                (before.next, flow.last) = (slot, slot);
            }
            None => self.turns.push_back(Flow {
                seat,
                first: slot,
                last: slot,
                bytes: 0,
            }),
        }
    }

    /// The first operation of the task whose turn it is.
    #[inline]
    pub fn front(&self) -> Option<Ticket> {
        let flow = self.turns.front()?;
        Some(Ticket {
            seat: flow.seat,
            slot: flow.first,
        })
    }

    /// The data in the run of operations that [`Flows::front`] belongs to, leaving out the last.
    #[inline]
    pub fn run_bytes(&self) -> u64 {
        self.turns.front().map_or(0, |flow| flow.bytes)
    }

    /// Takes [`Flows::front`] out, given the slot that it links to. Returns whether the same
    /// task has more.
    #[inline]
    pub fn pop(&mut self, next: Slot) -> bool {
        match self.turns.front_mut() {
            Some(flow) if flow.first != flow.last => {
                flow.first = next;
                true
            }
            _ => {
                self.turns.pop_front();
                false
            }
        }
    }

    /// Takes out all of one task's operations.
    pub fn remove(&mut self, seat: u16) {
        self.turns.retain(|flow| flow.seat != seat);
    }

    /// Frees the spare room.
    pub fn trim(&mut self) {
        self.turns.shrink_to_fit();
    }

    /// Gives the turn to the next task.
    #[inline]
    pub fn rotate(&mut self) {
        if self.turns.len() > 1 {
            self.turns.rotate_left(1);
        }
    }
}
