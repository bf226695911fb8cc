//! WRITE, BLKWRITE, WRITE_F and WRITE_ADD.

use std::sync::atomic::Ordering::{AcqRel, Release};

use mbcf_proto::Fault;
use mbcf_proto::layout::Rights;
use mbcf_shm::wake::Events;

use super::{Call, Outcome};

#[inline]
pub(super) fn write<'a>(call: &Call<'a>) -> Result<Outcome<'a>, Fault> {
    call.part(Rights::WRITE)?.write(call.data);
    Ok(call.success(Events::WRITE))
}

#[inline]
pub(super) fn write_flag<'a>(call: &Call<'a>) -> Result<Outcome<'a>, Fault> {
    let flag = call.aligned::<u32>(call.request.addr2, 4, Rights::WRITE)?;
    let flag = flag.u32_at(0).ok_or(Fault::Misaligned)?;
    write_then(call, || flag.store(call.request.addr3 as u32, Release))
}

#[inline]
pub(super) fn write_add<'a>(call: &Call<'a>) -> Result<Outcome<'a>, Fault> {
    let counter = call.aligned::<u64>(call.request.addr2, 8, Rights::ATOMIC)?;
    let counter = counter.u64_at(0).ok_or(Fault::Misaligned)?;
    write_then(call, || {
        counter.fetch_add(call.request.addr3, AcqRel);
    })
}

/// Writes this part, and calls `announce` once the last has landed. With no data there is only
/// the announcement, and `addr` is not looked at.
#[inline]
fn write_then<'a>(call: &Call<'a>, announce: impl FnOnce()) -> Result<Outcome<'a>, Fault> {
    if call.request.len > 0 {
        call.part(Rights::WRITE)?.write(call.data);
    }
    if !call.request.is_last() {
        return Ok(call.success(Events::empty()));
    }
    announce();
    Ok(call.success(Events::WRITE))
}
