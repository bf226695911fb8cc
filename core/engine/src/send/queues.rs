//! The queues in which operations wait for their destinations.

use mbcf_proto::link::LANES;
use mbcf_proto::{Endpoint, Fault, Flags, NodeId};

use super::Local;
use crate::Nanos;
use crate::context::Context;
use crate::guessing::Tries;
use crate::peer::PeerTable;
use crate::task::{Operation, Task, Ticket};

/// Where operations go.
pub(crate) struct Queues<'a> {
    pub peers: &'a mut PeerTable,
    pub local: &'a mut Local,
}

/// Puts an operation behind its task's others for the same destination.
#[inline(always)]
pub(crate) fn enqueue(
    ticket: Ticket,
    operation: Operation,
    queues: &mut Queues<'_>,
    tries: &mut Tries,
    cx: &mut Context,
) -> Result<(), Fault> {
    let (node, tasks) = (operation.node, operation.tasks);
    let &Task {
        user, peer_timeout, ..
    } = cx.tasks.seated(ticket.seat);
    if node > NodeId::MAX {
        return Err(Fault::Unreachable);
    } else if usize::from(tasks.target.lane().0) >= LANES {
        return Err(Fault::NoSuchTask);
    } else if !tries.allow(user, (node, tasks.target), tasks.target_key, cx.now) {
        return Err(Fault::Throttled);
    }
    let endpoint = Endpoint::of(node, tasks.target);
    let flows = if endpoint == cx.config.endpoint {
        cx.counters.local_operations += 1;
        &mut queues.local.flows
    } else {
        let peer = queues.peers.call(endpoint, user, cx);
        let peer = peer.ok_or(Fault::TooManyPeers)?;
        peer.has_patient_task |= peer_timeout != Nanos(0);
        &mut peer.flows
    };
    cx.tasks
        .seated_mut(ticket.seat)
        .admit(ticket.slot, operation);
    flows.push(&mut cx.tasks, ticket);
    if operation.request.command.flags.contains(Flags::DEBUG_DISP) {
        let request = operation.request;
        let line = format_args!(
            "sending {} from task {} to node {node} task {}: addr {:#x} len {}",
            request.command, tasks.source, tasks.target, request.addr, request.len
        );
        cx.trace(line);
    }
    Ok(())
}
