//! From the guide's `MBCF_PBOX` to the library's.

use std::ffi::{c_int, c_uint};
use std::mem::MaybeUninit;

use mbcf_proto::{Command, Flags};
use mbcf_shm::Source;
use mbcf_user::raw::{self, Fields};
use mbcf_user::{Class, Data, Fault, Handle, Key, LogicalTask, MAX_RECORD, Op, PBox};

use crate::boundary::bytes;
use crate::error::{Error, Result, code};
use crate::instance::Instance;

const STADDR_IN_PBOX: c_uint = 1 << 22;
const PBOX_LINK: c_uint = 1 << 23;
const MULTI_PACKET: c_uint = 1 << 24;
const REPORT_UNBLOCK: c_uint = 1 << 11;

/// The `ltask` that names the sender itself.
const SELF: c_int = -1;

/// A private copy of a program's PBox. A field that its command does not use may never have been set, so
/// each `assume_init` below stands where the header says that the command uses that field.
#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct MbcfPbox {
    ltask: c_int,
    key: c_uint,
    comm: MaybeUninit<c_uint>,
    len: MaybeUninit<c_uint>,
    addr: MaybeUninit<u64>,
    addr2: MaybeUninit<u64>,
    addr3: MaybeUninit<u64>,
    data: MaybeUninit<*mut u8>,
    next: MaybeUninit<*const Self>,
    status_addr: MaybeUninit<u64>,
    src_ctx: MaybeUninit<c_int>,
    dst_ctx: MaybeUninit<c_int>,
}

impl MbcfPbox {
    /// The same as a WRITE on its own, whatever `comm` holds.
    pub fn as_write(&self, with_status: bool) -> Self {
        let comm = Op::Write as c_uint | (c_uint::from(with_status) * Flags::STAT.bits());
        Self {
            comm: MaybeUninit::new(comm),
            ..*self
        }
    }

    /// The operation, what else its sender asks for, and the next of its chain or null.
    ///
    /// # Safety
    ///
    /// `comm` is set, and so is every field that it uses. `data` is null, or holds `len` bytes for `'a`
    /// if the command sends any.
    #[inline]
    pub unsafe fn convert<'a>(
        &self,
        instance: &Instance,
        flagp: *mut c_int,
    ) -> Result<Converted<'a>> {
        // SAFETY: the caller's promise.
        unsafe {
            let comm = self.comm.assume_init();
            let command = command(instance, comm)?;
            let (op, has_len) = (
                command.op,
                command.op.sends_data() || command.op.class() == Class::Read,
            );
            let len = if has_len {
                length(op, self.len.assume_init())?
            } else {
                0
            };
            let addr = if has_len && op != Op::TaskQueue {
                self.addr.assume_init()
            } else {
                0
            };
            let room = match op {
                _ if op.class() == Class::Write || len == 0 => None,
                Op::FetchAdd => Some(self.addr2.assume_init())
                    .filter(|addr| *addr != 0)
                    .map(|addr| instance.heap.pointer(addr)),
                _ => Some(self.data.assume_init()),
            };
            let status = match (comm & Flags::STAT.bits(), comm & STADDR_IN_PBOX) {
                (0, _) => None,
                (_, 0) => Some(flagp).filter(|word| !word.is_null()),
                _ => Some(self.status_addr.assume_init())
                    .filter(|addr| *addr != 0)
                    .map(|addr| instance.heap.pointer(addr).cast()),
            };
            let unwritable = |error: Error| error.or_code(code::ACCESS);
            let result = |room| instance.heap.locate("the room for the result", room, len);
            let fields = Fields {
                command,
                target: target(instance, self.ltask, Key(self.key), addr, len)?,
                addr2: match op {
                    Op::WriteFlag | Op::WriteAdd | Op::Logical => self.addr2.assume_init(),
                    Op::ZbufPack | Op::ZbufPack24 => self.addr2.assume_init(),
                    // Only the target knows whether its signal takes an offset, so this may be unset.
                    Op::Signal => frozen(self.addr2),
                    _ => 0,
                },
                addr3: match op {
                    Op::WriteFlag => (self.addr3.assume_init() as u32).into(),
                    Op::WriteAdd | Op::CmpSwapAny => self.addr3.assume_init(),
                    _ if op.has_context() => self.dst_ctx.assume_init().cast_unsigned().into(),
                    _ => 0,
                },
                result: room
                    .map_or(Ok(0), |room| result(room.cast_const()))
                    .map_err(unwritable)?,
                status: status
                    .map_or(Ok(0), |word| locate_status(instance, word))
                    .map_err(unwritable)?,
            };
            let data = match op.sends_data() && len > 0 {
                true => data(instance, self.data.assume_init(), len)?,
                false => Data::from(&[]),
            };
            Ok(Converted {
                pbox: PBox::from_fields(fields, data),
                reports_unblock: op == Op::Signal && comm & REPORT_UNBLOCK != 0,
                next: match comm & (PBOX_LINK | MULTI_PACKET) {
                    0 => std::ptr::null(),
                    _ => self.next.assume_init(),
                },
            })
        }
    }
}

pub(crate) struct Converted<'a> {
    pub pbox: PBox<'a>,
    pub reports_unblock: bool,
    pub next: *const MbcfPbox,
}

#[inline]
fn command(instance: &Instance, comm: c_uint) -> Result<Command> {
    let word = comm & !(STADDR_IN_PBOX | PBOX_LINK | MULTI_PACKET | REPORT_UNBLOCK);
    match Command::from_word(word).filter(|command| command.word() == word) {
        None => Err(Error::coded(
            code::COMMAND,
            format_args!("comm is {comm:#x}; use a command and flags of mbcf.h"),
        )),
        Some(command) if command.op.is_kernel() && !instance.task.is_privileged() => {
            Err(Error::coded(code::KERNEL, Fault::Privileged))
        }
        Some(Command {
            op: Op::Migration | Op::Update | Op::Invalidate | Op::Copy | Op::Relay,
            ..
        }) => Err(Error::coded(code::COMMAND, Fault::Unsupported)),
        Some(command) => Ok(command),
    }
}

#[inline]
fn length(op: Op, len: c_uint) -> Result<usize> {
    let most = if op.is_record() {
        MAX_RECORD
    } else {
        c_int::MAX as usize
    };
    match len as usize {
        len if len <= most => Ok(len),
        _ => Err(Error::coded(
            code::LENGTH,
            format_args!(
                "len is {}; {op} takes from 0 to {most} bytes",
                len.cast_signed()
            ),
        )),
    }
}

#[inline]
pub(crate) fn target(
    instance: &Instance,
    ltask: c_int,
    key: Key,
    addr: u64,
    len: usize,
) -> Result<Handle> {
    let own = &instance.task;
    let (node, task) = match own.physical_task(LogicalTask(ltask.cast_unsigned())) {
        Ok(peer) => (peer.node, peer.task),
        Err(_) if ltask == SELF => (own.node(), own.id()),
        Err(_) => {
            let cure = "use a rank, or a number that set_newtask gave";
            let message = format!("no task has the logical number {ltask}; {cure}");
            return Err(Error::coded(code::LTASK, message));
        }
    };
    Ok(Handle::new(node, task, key, addr, len as u64))
}

#[inline]
fn locate_status(instance: &Instance, word: *mut c_int) -> Result<u64> {
    if !word.is_aligned() {
        return Err(Error::new(
            "the status word is misaligned; put it at a multiple of 4",
        ));
    }
    instance.heap.locate("the status word", word, 4)
}

/// Whatever bits a field holds, set or not.
#[inline]
fn frozen(mut field: MaybeUninit<u64>) -> u64 {
    // SAFETY: for all that the compiler knows, the empty assembly has written the field.
    unsafe {
        std::arch::asm!("/* {} */", in(reg) field.as_mut_ptr(), options(nostack, preserves_flags));
        field.assume_init()
    }
}

/// The program may reuse its data once the call returns. So that is copied, unless it is so long that
/// the call waits for the operation anyway. No slice is made of memory that peers can write.
///
/// # Safety
///
/// `start` is null, or holds `len` bytes that are not freed during `'a`.
#[inline]
pub(crate) unsafe fn data<'a>(
    instance: &Instance,
    start: *const u8,
    len: usize,
) -> Result<Data<'a>> {
    let Some(place) = instance.heap.find_all(start, len)? else {
        // SAFETY: the caller's promise.
        let own = unsafe { bytes(start, len) };
        return Ok(own.map_err(|error| error.or_code(code::LENGTH))?.into());
    };
    if len > MAX_RECORD {
        return Ok(raw::slice(&instance.task, place.addr, len).into());
    }
    let shared = raw::with_memory(&instance.task, place.addr, len, |span| {
        // SAFETY: the block keeps its region mapped, and the caller keeps the block.
        unsafe { std::mem::transmute::<Source<'_>, Source<'a>>(span.source()) }
    });
    shared
        .map(Data::shared)
        .ok_or_else(|| Error::not_exported("the data").or_code(code::LENGTH))
}
