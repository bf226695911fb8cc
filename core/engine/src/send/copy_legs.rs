//! Sends the legs of copy jobs.

use mbcf_shm::port::{SLOTS, Slot};

use super::Intake;
use super::queues::{Queues, enqueue};
use crate::context::Context;
use crate::task::Ticket;

/// Queues every leg that can go. The copy jobs of a task that has detached go no further.
#[cold]
pub(crate) fn send_copy_legs(queues: &mut Queues<'_>, intake: &mut Intake, cx: &mut Context) {
    let mut job_queues = std::mem::take(cx.tasks.copy_jobs.get_mut()).job_queues;
    job_queues.retain(|&id, job_queue| {
        let Some(task) = cx.tasks.get(id) else {
            return false;
        };
        job_queue.release(task);
        while let Some(number) = job_queue.ready.pop_front() {
            let ticket = Ticket {
                seat: id.seat() as u16,
                slot: Slot((SLOTS + number) as u16),
            };
            let (copy_job, node) = (&job_queue.copy_jobs[number], cx.config.endpoint.node);
            let tries = match copy_job.orderer == (node, id) {
                true => &mut intake.tries,
                false => &mut intake.ordered_tries,
            };
            let leg = copy_job.next_leg(cx.tasks.seated(ticket.seat));
            if let Err(fault) = enqueue(ticket, leg, queues, tries, cx) {
                cx.counters.count_failure(fault);
                job_queue.end_leg(number, Err(fault));
            }
        }
        !job_queue.copy_jobs.is_empty()
    });
    cx.tasks.copy_jobs.get_mut().job_queues = job_queues;
}
