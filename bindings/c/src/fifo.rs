//! FIFOs and streams.

use std::ffi::{c_int, c_uint};

use mbcf_proto::layout::QueueHeader;
use mbcf_user::{Fault, RecordHeader, raw};

use crate::boundary::{buffer, give};
use crate::error::{Error, Result, code};
use crate::instance::{Instance, call};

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
        let fifo = locate(instance, fifo)?;
        raw::init_queue(&instance.task, fifo, top, size, enrolling)?;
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
    // SAFETY: the header's contract.
    unsafe {
        read(fifo, 0, buf, size, |header, sender| {
            give(ltask, sender);
            give(node, header.node.cast_signed());
            give(task, header.task);
        })
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn mb_fifo_read_offset(
    fifo: *mut QueueHeader,
    buf: *mut u8,
    size: c_uint,
    offset: c_int,
) -> c_int {
    // SAFETY: the header's contract.
    unsafe { read(fifo, offset, buf, size, |_, _| {}) }
}

/// Takes the oldest record, and returns its length. `describe` is given its header, and its sender's
/// logical number or -1.
///
/// # Safety
///
/// `buf` is null, or has room for `size` bytes.
#[inline]
unsafe fn read(
    fifo: *mut QueueHeader,
    shift: c_int,
    buf: *mut u8,
    size: c_uint,
    describe: impl FnOnce(&RecordHeader, c_int),
) -> c_int {
    call(code::UNUSABLE, |instance| {
        // SAFETY: the caller's promise.
        let into = unsafe { buffer(buf, size as usize) }?;
        match raw::take_record(&instance.task, locate(instance, fifo)?, shift.into(), into) {
            Ok(header) => {
                let sender = instance.task.resolve(&header);
                describe(&header, sender.map_or(-1, |it| it.0.cast_signed()));
                Ok(header.len.cast_signed())
            }
            Err(mbcf_user::Error::Queue(Fault::Empty)) => Ok(code::EMPTY),
            Err(mbcf_user::Error::Queue(Fault::TooLarge)) => Err(Error::too_small()),
            Err(error) => Err(error.into()),
        }
    })
}

#[inline]
fn locate(instance: &Instance, fifo: *mut QueueHeader) -> Result<u64> {
    let size = size_of::<QueueHeader>();
    instance.heap.locate("the MB_FIFO", fifo, size)
}
