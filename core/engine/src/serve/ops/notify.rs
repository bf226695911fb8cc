//! WRITE_N: a write that has its region's handler run once it has landed.

use mbcf_proto::Fault;
use mbcf_proto::layout::signal::{EVERY_TIME_NONBLK, WRITTEN};
use mbcf_proto::layout::{Invocation, Rights};
use mbcf_shm::wake::Events;

use super::{Call, Outcome};

pub(super) fn write<'a>(call: &Call<'a>) -> Result<Outcome<'a>, Fault> {
    let (request, target) = (call.request, call.target);
    let part = call.part(Rights::WRITE)?;
    let region = target.space.notifier(request.addr);
    let region = region.ok_or(Fault::BadSignal)?;
    if !target.port.has_room_for_invocation() {
        return Err(Fault::SignalQueueFull);
    }
    part.write(call.data);
    if !request.is_last() {
        return Ok(call.success(Events::empty()));
    }
    target.port.queue_invocation(&Invocation {
        signal: region,
        data: request.addr,
        handler: request.len,
        kind: WRITTEN,
        condition: EVERY_TIME_NONBLK,
        node: call.node.0,
        task: call.tasks.source.0,
        ..Invocation::default()
    });
    Ok(call.success(Events::WRITE | Events::SIGNAL))
}
