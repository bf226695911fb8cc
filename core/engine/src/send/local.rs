//! Operations between tasks of one engine: no frames, and one copy.

use mbcf_proto::{Fault, MAX_RECORD, Request};
use mbcf_shm::wake::Events;

use crate::context::Context;
use crate::serve::{Arrival, Responder};
use crate::task::Flows;
use crate::task::Ticket;

/// The work that one call may do before the engine looks at the network again, in bytes.
const BUDGET: usize = 512 * 1024;

/// What a command counts for against the budget, besides its data.
const COMMAND_COST: usize = 256;

#[derive(Debug, Default)]
pub(crate) struct Local {
    pub flows: Flows,
    responder: Responder,
}

impl Local {
    /// Carries out queued operations, a part for each task in turn.
    pub fn run(&mut self, cx: &mut Context) {
        let mut spent = 0;
        while spent < BUDGET
            && let Some(ticket) = self.flows.front()
        {
            let mut operation = *cx.tasks.operation(ticket).0;
            let size = operation.remaining().min(MAX_RECORD as u64);
            operation.request.size = size as u32;
            let served = self.step(cx, ticket, &mut operation);
            operation.merge(served);
            operation.request.offset += size;
            operation.queued = operation.remaining() > 0 && operation.status.is_ok();
            *cx.tasks.operation(ticket).0 = operation;
            if operation.queued || self.flows.pop(operation.next) {
                self.flows.rotate();
            }
            cx.tasks.settle(ticket, &mut cx.counters);
            spent += size as usize + COMMAND_COST;
        }
    }

    /// Carries out the part that `operation.request` describes.
    #[inline]
    fn step(
        &mut self,
        cx: &mut Context,
        ticket: Ticket,
        operation: &mut crate::task::Operation,
    ) -> Result<u32, Fault> {
        let (request, tasks): (Request, _) = (operation.request, operation.tasks);
        let memory = &cx.tasks.seated(ticket.seat).memory;
        let arrival = Arrival {
            node: cx.config.endpoint.node,
            tasks: &tasks,
            request: &request,
            data: operation.unsent(memory)?.split(request.size as usize).0,
            consumer: None,
        };
        let mut events = Events::empty();
        let served = self.responder.serve(&cx.tasks, &arrival, &mut cx.scratch);
        let status = served.map(|outcome| {
            if request.returns_data() {
                operation.store(memory, request.offset, outcome.data);
            }
            events = outcome.events;
            outcome.status
        });
        cx.served(cx.config.endpoint.node, &tasks, &request, status, events);
        status
    }
}
