//! From the guide's `MBCF_PBOX` to the library's.

use std::ffi::{c_int, c_uint};

use mbcf_proto::{Command, Flags};
use mbcf_user::raw::{self, Fields};
use mbcf_user::{Class, Data, Fault, Handle, Key, LogicalTask, MAX_RECORD, Op, PBox};

use crate::boundary::{Error, Result, bytes};
use crate::instance::Instance;

const STADDR_IN_PBOX: c_uint = 1 << 22;
const PBOX_LINK: c_uint = 1 << 23;
const MULTI_PACKET: c_uint = 1 << 24;

/// The `ltask` that names the sender itself.
const SELF: c_int = -1;

/// The values of the guide's table 27 that `mbcf_send` returns.
pub(crate) mod code {
    use std::ffi::c_int;

    pub const LOST: c_int = -2;
    pub const CHAIN: c_int = -3;
    pub const LENGTH: c_int = -4;
    pub const ACCESS: c_int = -5;
    pub const LTASK: c_int = -6;
    pub const DEVICE: c_int = -8;
    pub const KERNEL: c_int = -13;
    pub const COMMAND: c_int = -14;
}

#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct MbcfPbox {
    ltask: c_int,
    key: c_uint,
    comm: c_uint,
    len: c_uint,
    addr: u64,
    addr2: u64,
    addr3: u64,
    data: *mut u8,
    next: *const Self,
    status_addr: u64,
    src_ctx: c_int,
    dst_ctx: c_int,
}

impl MbcfPbox {
    /// The next of its chain, or null. Without a flag, `next` may never have been set.
    #[inline]
    pub fn next(&self) -> *const Self {
        match self.comm & (PBOX_LINK | MULTI_PACKET) {
            0 => std::ptr::null(),
            _ => self.next,
        }
    }

    /// The same as a WRITE on its own, whatever `comm` holds.
    pub fn as_write(&self, with_status: bool) -> Self {
        let comm = Op::Write as c_uint | (c_uint::from(with_status) * Flags::STAT.bits());
        Self { comm, ..*self }
    }

    /// # Safety
    ///
    /// `data` is null, or holds `len` bytes for `'a` if the command sends any.
    #[inline]
    pub unsafe fn convert<'a>(&self, instance: &Instance, flagp: *mut c_int) -> Result<PBox<'a>> {
        let command = self.command(instance)?;
        let (op, len) = (command.op, self.length(command.op)?);
        let unwritable = |error: Error| error.or_code(code::ACCESS);
        let fields = Fields {
            command,
            target: self.target(instance, len)?,
            // What a command does not use may never have been set.
            addr2: match op {
                Op::WriteFlag | Op::WriteAdd | Op::Signal | Op::Logical => self.addr2,
                Op::ZbufPack | Op::ZbufPack24 => self.addr2,
                _ => 0,
            },
            addr3: match op {
                Op::WriteFlag => (self.addr3 as u32).into(),
                Op::WriteAdd | Op::CmpSwapAny => self.addr3,
                _ if op.has_context() => self.dst_ctx.cast_unsigned().into(),
                _ => 0,
            },
            result: self.result(instance, op, len).map_err(unwritable)?,
            status: self.status(instance, flagp).map_err(unwritable)?,
        };
        // SAFETY: the caller's promise.
        let data = unsafe { self.data(instance, if op.sends_data() { len } else { 0 }) };
        let data = data.map_err(|error| error.or_code(code::LENGTH))?;
        Ok(PBox::from_fields(fields, data))
    }

    #[inline]
    fn command(&self, instance: &Instance) -> Result<Command> {
        let word = self.comm & !(STADDR_IN_PBOX | PBOX_LINK | MULTI_PACKET);
        match Command::from_word(word).filter(|command| command.word() == word) {
            None => Err(Error::coded(
                code::COMMAND,
                format_args!(
                    "comm is {:#x}; use a command and flags of mbcf.h",
                    self.comm
                ),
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
    fn length(&self, op: Op) -> Result<usize> {
        let most = match op {
            _ if op.is_record() && op.has_len() => MAX_RECORD,
            _ if op.sends_data() || op.class() == Class::Read => c_int::MAX as usize,
            _ => return Ok(0),
        };
        match self.len as usize {
            len if len <= most => Ok(len),
            _ => Err(Error::coded(
                code::LENGTH,
                format_args!(
                    "len is {}; {op} takes from 0 to {most} bytes",
                    self.len.cast_signed()
                ),
            )),
        }
    }

    #[inline]
    fn target(&self, instance: &Instance, len: usize) -> Result<Handle> {
        let (own, ltask) = (&instance.task, self.ltask);
        let (node, task) = match own.physical_task(LogicalTask(ltask.cast_unsigned())) {
            Ok(peer) => (peer.node, peer.task),
            Err(_) if ltask == SELF => (own.node(), own.id()),
            Err(_) => {
                let cure = "use a rank, or a number that set_newtask gave";
                let message = format!("no task has the logical number {ltask}; {cure}");
                return Err(Error::coded(code::LTASK, message));
            }
        };
        let key = Key(self.key);
        Ok(Handle::new(node, task, key, self.addr, len as u64))
    }

    #[inline]
    fn result(&self, instance: &Instance, op: Op, len: usize) -> Result<u64> {
        let room = match op {
            _ if op.class() == Class::Write || len == 0 => return Ok(0),
            Op::FetchAdd if self.addr2 == 0 => return Ok(0),
            Op::FetchAdd => instance.heap.pointer(self.addr2),
            _ => self.data,
        };
        instance.heap.locate("the room for the result", room, len)
    }

    #[inline]
    fn status(&self, instance: &Instance, flagp: *mut c_int) -> Result<u64> {
        let word = match (self.comm & STADDR_IN_PBOX != 0, self.status_addr) {
            _ if self.comm & Flags::STAT.bits() == 0 => return Ok(0),
            (true, 0) => return Ok(0),
            (true, addr) => instance.heap.pointer(addr).cast(),
            (false, _) if flagp.is_null() => return Ok(0),
            (false, _) => flagp,
        };
        if !word.is_aligned() {
            return Err(Error::new(
                "the status word is misaligned; put it at a multiple of 4",
            ));
        }
        instance.heap.locate("the status word", word, 4)
    }

    /// The program may reuse its data once the call returns. So that is copied, unless it is so
    /// long that the call waits for the operation anyway.
    ///
    /// # Safety
    ///
    /// `data` is null or holds `len` bytes for `'a`.
    #[inline]
    unsafe fn data<'a>(&self, instance: &Instance, len: usize) -> Result<Data<'a>> {
        match instance.heap.find(self.data) {
            Some(place) if len > place.room => Err(Error::new(format_args!(
                "len is {len}, but the data's block ends after {} bytes; send less",
                place.room
            ))),
            Some(place) if len > MAX_RECORD => {
                Ok(raw::slice(&instance.task, place.addr, len).into())
            }
            // SAFETY: the caller's promise.
            _ => Ok(unsafe { bytes(self.data, len) }?.into()),
        }
    }
}
