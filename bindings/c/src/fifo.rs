//! FIFOs and streams.

use std::ffi::{c_int, c_uint};

use mbcf_proto::layout::QueueHeader;
use mbcf_user::{Fault, RecordHeader, raw};

use crate::boundary::{Error, Result, buffer, call, give};
use crate::instance::Instance;

pub(crate) const EMPTY: c_int = -1;
pub(crate) const UNUSABLE: c_int = -2;
pub(crate) const TOO_SMALL: c_int = -3;

#[unsafe(no_mangle)]
extern "C" fn mb_fifo_init(fifo: *mut QueueHeader, top: *mut u8, size: c_uint) -> c_int {
    mb_fifo_init_with_type(fifo, top, size, 0)
}

#[unsafe(no_mangle)]
extern "C" fn mb_stream_init(stream: *mut QueueHeader, top: *mut u8, size: c_uint) -> c_int {
    mb_fifo_init(stream, top, size)
}

#[unsafe(no_mangle)]
extern "C" fn mb_fifo_init_with_type(
    fifo: *mut QueueHeader,
    top: *mut u8,
    size: c_uint,
    kind: c_uint,
) -> c_int {
    call(-1, |instance| {
        let enrolling = match kind.into() {
            0 => false,
            QueueHeader::ENROLL => true,
            _ => return Err(Error::new(format_args!("type is {kind}; use 0 or 2"))),
        };
        let top = instance.heap.locate("the buffer", top, size as usize)?;
        raw::init_queue(
            &instance.task,
            locate(instance, fifo)?,
            top,
            size,
            enrolling,
        )?;
        Ok(0)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn mb_fifo_read(
    fifo: *mut QueueHeader,
    ltask: *mut c_int,
    node: *mut c_int,
    task: *mut c_uint,
    buf: *mut u8,
    size: c_uint,
) -> c_int {
    call(UNUSABLE, |instance| {
        // SAFETY: the header's contract.
        let into = unsafe { buffer(buf, size as usize) }?;
        let Some((header, sender)) = read(instance, fifo, 0, into)? else {
            return Ok(EMPTY);
        };
        // SAFETY: the header's contract.
        unsafe {
            give(ltask, sender);
            give(node, header.node.cast_signed());
            give(task, header.task);
        }
        Ok(header.len.cast_signed())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn mb_fifo_read_offset(
    fifo: *mut QueueHeader,
    buf: *mut u8,
    size: c_uint,
    offset: c_int,
) -> c_int {
    call(UNUSABLE, |instance| {
        // SAFETY: the header's contract.
        let into = unsafe { buffer(buf, size as usize) }?;
        let record = read(instance, fifo, offset, into)?;
        Ok(record.map_or(EMPTY, |(header, _)| header.len.cast_signed()))
    })
}

/// The oldest record's header, and its sender's logical number or -1.
#[inline]
fn read(
    instance: &Instance,
    fifo: *mut QueueHeader,
    shift: c_int,
    into: &mut [u8],
) -> Result<Option<(RecordHeader, c_int)>> {
    match raw::take_record(&instance.task, locate(instance, fifo)?, shift.into(), into) {
        Ok(header) => {
            let sender = instance.task.resolve(&header);
            Ok(Some((header, sender.map_or(-1, |it| it.0.cast_signed()))))
        }
        Err(mbcf_user::Error::Queue(Fault::Empty)) => Ok(None),
        Err(mbcf_user::Error::Queue(Fault::TooLarge)) => Err(too_small()),
        Err(error) => Err(error.into()),
    }
}

pub(crate) fn too_small() -> Error {
    let cure = "the record is longer than the buffer, and stays queued; give a longer buffer";
    Error::coded(TOO_SMALL, cure)
}

#[inline]
fn locate(instance: &Instance, fifo: *mut QueueHeader) -> Result<u64> {
    let size = size_of::<QueueHeader>();
    instance.heap.locate("the MB_FIFO", fifo, size)
}
