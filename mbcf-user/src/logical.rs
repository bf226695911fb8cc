//! The logical task table: small numbers for the tasks that this one deals with.

use std::collections::{BTreeSet, HashMap};
use std::sync::MutexGuard;

use mbcf_proto::layout::RecordHeader;
use mbcf_proto::{Key, NodeId, TaskId};

use crate::{Error, Handle, LogicalTask, Result, Sender, Task};

/// Sixteen times the ranks of the largest job. It bounds what senders that enrol can make a task hold.
const CAPACITY: usize = 1 << 20;

#[derive(Debug, Default)]
pub(crate) struct Table {
    places: Vec<Option<Sender>>,
    vacant: BTreeSet<LogicalTask>,
    numbers: HashMap<Sender, LogicalTask>,
}

impl Table {
    fn insert(&mut self, task: Sender) -> Option<LogicalTask> {
        if let Some(number) = self.numbers.get(&task) {
            return Some(*number);
        }
        let number = self.vacant.pop_first().or_else(|| {
            let next = Some(self.places.len()).filter(|next| *next < CAPACITY)?;
            self.places.push(None);
            Some(LogicalTask(next as u32))
        })?;
        self.places[number.0 as usize] = Some(task);
        self.numbers.insert(task, number);
        Some(number)
    }

    fn remove(&mut self, number: LogicalTask) -> Option<Sender> {
        let task = self.places.get_mut(number.0 as usize)?.take()?;
        self.numbers.remove(&task);
        self.vacant.insert(number);
        Some(task)
    }
}

impl Task {
    /// The guide's `set_newtask`: gives a task the lowest free number, unless it has one.
    pub fn add_task(&self, node: NodeId, task: TaskId) -> Result<LogicalTask> {
        let number = self.table()?.insert(Sender { node, task });
        number.ok_or_else(|| {
            Error::Limit(format!(
                "the logical task table holds {CAPACITY} tasks; remove some"
            ))
        })
    }

    /// The guide's `del_task`: frees a number, and returns the task that had it.
    pub fn remove_task(&self, number: LogicalTask) -> Result<Sender> {
        let task = self.table()?.remove(number);
        task.ok_or(Error::NoLogicalTask(number))
    }

    /// The task that has a number.
    pub fn physical_task(&self, number: LogicalTask) -> Result<Sender> {
        let place = self.table()?.places.get(number.0 as usize).copied();
        place.flatten().ok_or(Error::NoLogicalTask(number))
    }

    /// The number that a task has.
    pub fn logical_task(&self, node: NodeId, task: TaskId) -> Option<LogicalTask> {
        let table = self.table().ok()?;
        table.numbers.get(&Sender { node, task }).copied()
    }

    /// The memory at `addr` in the task that has a number and a key.
    pub fn handle_of(&self, number: LogicalTask, key: Key, addr: u64) -> Result<Handle> {
        let Sender { node, task } = self.physical_task(number)?;
        Ok(Handle::new(node, task, key, addr, 0))
    }

    /// The number of a record's sender, which is enrolled if both sides have allowed that.
    ///
    /// Receiving from a [`Fifo`](crate::Fifo) and running a handler do this. Call it for a header
    /// that you read yourself, such as a polled signal's.
    pub fn resolve(&self, header: &RecordHeader) -> Option<LogicalTask> {
        let (node, task) = (NodeId(header.node), TaskId(header.task));
        match header.ltask {
            RecordHeader::ENROLL => self.add_task(node, task).ok(),
            _ => self.logical_task(node, task),
        }
    }

    fn table(&self) -> Result<MutexGuard<'_, Table>> {
        self.session.lock(&self.session.logical)
    }
}
