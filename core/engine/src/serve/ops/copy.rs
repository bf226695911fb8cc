//! COPY, which has the target's engine run a copy job, and RELAY, which is what that sends.

use mbcf_proto::layout::Rights;
use mbcf_proto::{Fault, Order};
use mbcf_shm::wake::Events;

use super::{Call, Outcome, write};
use crate::task::CopyJob;

/// With no data, it asks whether an earlier order has yet to report to `addr`.
#[cold]
pub(super) fn order<'a>(call: &Call<'a>) -> Result<Outcome<'a>, Fault> {
    let (request, orderer, task) = (
        call.request,
        (call.node, call.tasks.source),
        call.tasks.target,
    );
    let mut copy_jobs = call.copy_jobs.borrow_mut();
    if request.len == 0 {
        let is_pending = copy_jobs.will_report(task, orderer, request.addr);
        return is_pending
            .then(|| call.success(Events::empty()))
            .ok_or(Fault::Empty);
    }
    let is_order = request.is_whole() && request.len == size_of::<Order>() as u64;
    let order: Option<Order> = call.data.value(0).filter(|_| is_order);
    let order = order.ok_or(Fault::BadLength)?;
    // A stranger's order could wait for ever, and would tell of memory that it may not read.
    let is_own = orderer == (call.here, task);
    if order.reserved != 0 {
        return Err(Fault::Unsupported);
    } else if call.target.gate.is_unstoppable || (order.trigger != 0 && !is_own) {
        return Err(Fault::NoRights);
    } else if order.len != 0 {
        call.exported(request.addr, order.len.get(), Rights::READ)?;
    }
    let copy_job = CopyJob {
        orderer,
        orderer_key: call.tasks.source_key,
        from: request.addr,
        order,
        outcome: None,
    };
    copy_jobs.accept(task, copy_job)?;
    Ok(call.success(Events::empty()))
}

pub(super) fn relay<'a>(call: &Call<'a>) -> Result<Outcome<'a>, Fault> {
    match call.request.addr2 {
        0 => write::write(call),
        _ => write::write_add(call),
    }
}
