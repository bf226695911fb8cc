//! The task queue, which every task has without exporting anything.

use std::time::Duration;

use mbcf_proto::Fault;
use mbcf_proto::layout::RecordHeader;
use mbcf_shm::wake::Events;

use crate::{Error, LogicalTask, Op, Record, Result, Sender, Task};

/// A record from the task queue.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Notice {
    /// [`Op::TaskQueue`], [`Op::Close`] or [`Op::TaskEnd`].
    pub op: Op,
    /// Who sent it.
    pub sender: Sender,
    /// The number that WTASKQ has given the sender, or that the others have freed.
    pub logical: Option<LogicalTask>,
    /// The data of WTASKQ.
    pub data: Vec<u8>,
}

impl Task {
    /// Waits at most `timeout` for the next record in the task queue.
    ///
    /// Taking a WTASKQ enters its sender in the logical task table, and taking a CLOSE or a
    /// TASK_END removes it.
    pub fn recv_notice(&self, timeout: Duration) -> Result<Notice> {
        let taken = self.session.wait(Events::QUEUE, timeout, || {
            Some(self.take_notice()).filter(|it| !matches!(it, Err(Error::Queue(Fault::Empty))))
        });
        let (header, data) = taken??;
        let op = match header.ltask {
            RecordHeader::CLOSED => Op::Close,
            RecordHeader::ENDED => Op::TaskEnd,
            _ => Op::TaskQueue,
        };
        let logical = self.resolve(&header);
        if let Some(number) = logical.filter(|_| op != Op::TaskQueue) {
            // Another thread may have removed it first.
            _ = self.remove_task(number);
        }
        Ok(Notice {
            op,
            sender: Sender::new(header.node, header.task),
            logical,
            data,
        })
    }

    fn take_notice(&self) -> Result<(RecordHeader, Vec<u8>)> {
        let _reading = crate::thread::lock(&self.session.notices);
        let queue = self.session.port.task_queue().map_err(Error::Queue)?;
        Record::first_of(self, queue).map(|record| (record.header, record.to_vec()))
    }
}
