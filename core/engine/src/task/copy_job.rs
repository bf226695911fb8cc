//! Copy jobs: what an engine sends for a task that makes no call, because a COPY has ordered it.
//!
//! A copy job has two legs, each a RELAY: the data to its destination, then the outcome to whoever
//! gave the order. Both are ordinary operations of the task, in slots beyond those of its port.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Acquire;

use mbcf_proto::{Command, Fault, Key, NodeId, Op, Order, Request, Status, TaskId};
use mbcf_shm::port::{SLOTS, Slot};
use rustc_hash::FxHashMap;
use slab::Slab;

use super::{Caller, Operation, Task};

#[derive(Debug)]
pub(crate) struct CopyJob {
    pub orderer: Caller,
    pub orderer_key: Key,
    /// Where the data lies in the task.
    pub from: u64,
    pub order: Order,
    /// That of the first leg, once it has ended.
    pub outcome: Option<Status>,
}

/// One task's copy jobs. The queues hold their numbers.
#[derive(Debug, Default)]
pub(crate) struct JobQueue {
    pub copy_jobs: Slab<CopyJob>,
    /// Their next leg can be sent.
    pub ready: VecDeque<usize>,
    /// The first of them waits for its trigger, and the rest for the first.
    held: VecDeque<usize>,
}

/// The copy jobs of all of an engine's tasks.
#[derive(Debug, Default)]
pub(crate) struct CopyJobs {
    pub job_queues: FxHashMap<TaskId, JobQueue>,
    /// A leg has ended since they were last run.
    is_due: bool,
}

impl CopyJobs {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.job_queues.is_empty()
    }

    #[inline]
    pub fn is_due(&self) -> bool {
        self.is_due
    }

    /// Takes on a copy job for `task`.
    pub fn accept(&mut self, task: TaskId, copy_job: CopyJob) -> Result<(), Fault> {
        let job_queue = self.job_queues.entry(task).or_default();
        if job_queue.copy_jobs.len() >= Order::MOST {
            return Err(Fault::Overloaded);
        }
        let queue = match copy_job.order.trigger.get() {
            0 => &mut job_queue.ready,
            _ => &mut job_queue.held,
        };
        queue.push_back(job_queue.copy_jobs.insert(copy_job));
        Ok(())
    }

    /// Whether `task` has a copy job that has yet to report to that word of `orderer`.
    pub fn will_report(&self, task: TaskId, orderer: Caller, report: u64) -> bool {
        let mut copy_jobs = self
            .job_queues
            .get(&task)
            .into_iter()
            .flat_map(|it| &it.copy_jobs);
        copy_jobs
            .any(|(_, copy_job)| copy_job.orderer == orderer && copy_job.order.report == report)
    }

    /// Takes note that the leg in `slot` has ended.
    #[cold]
    pub fn arrived(&mut self, task: TaskId, slot: Slot, status: Status) {
        if let Some(job_queue) = self.job_queues.get_mut(&task) {
            job_queue.end_leg(usize::from(slot.0) - SLOTS, status);
            self.is_due = true;
        }
    }
}

impl JobQueue {
    /// Readies the copy jobs whose triggers have fired. One whose trigger is gone fails.
    pub fn release(&mut self, task: &Task) {
        while let Some(&number) = self.held.front() {
            let copy_job = &mut self.copy_jobs[number];
            let trigger = task.memory.space.own(copy_job.order.trigger.get(), 8);
            match trigger.and_then(|span| span.u64_at(0)) {
                Some(word) if word.load(Acquire) < copy_job.order.threshold.get() => return,
                Some(_) => {}
                None => copy_job.outcome = Some(Err(Fault::BadLocalAddress)),
            }
            self.ready.extend(self.held.pop_front());
        }
    }

    /// A report that fails is not sent again: the orderer finds that out by asking.
    pub fn end_leg(&mut self, number: usize, status: Status) {
        match &mut self.copy_jobs[number].outcome {
            Some(_) => _ = self.copy_jobs.remove(number),
            outcome => {
                *outcome = Some(status);
                self.ready.push_back(number);
            }
        }
    }
}

impl CopyJob {
    pub fn next_leg(&self, task: &Task) -> Operation {
        let (order, mut request) = (&self.order, Request::new(Command::new(Op::Relay)));
        let (destination, key) = match self.outcome {
            None => {
                (request.addr, request.len) = (order.to.get(), order.len.get());
                (request.addr2, request.addr3) = (order.counter.get(), 1);
                let destination = (NodeId(order.node.get()), TaskId(order.task.get()));
                (destination, Key(order.key.get()))
            }
            Some(outcome) => {
                request.addr2 = order.report.get();
                request.addr3 = Fault::encode(outcome).cast_unsigned().into();
                (self.orderer, self.orderer_key)
            }
        };
        Operation::ordered(request, task, (self.orderer, self.from), (destination, key))
    }
}
