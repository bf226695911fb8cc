//! MDIR: `sss_mdir_request`.

mod gname;

use std::ffi::{c_int, c_long, c_uint};

use mbcf_user::dir::{Contents, Directory, Entry, Flags, MAX_CONTENTS, Name, Refusal};
use mbcf_user::raw::lock;

use crate::boundary::{buffer, bytes, give};
use crate::error::{Error, Result};
use crate::instance::{Instance, call, call_or};

// A command's code is one of these, plus the kind of its key. A string's is 3.
const SET: c_uint = 0;
const DEL: c_uint = 4;
const GET: c_uint = 8;
const QUERY: c_uint = 12;
const OPEN: c_uint = 16;
const CLOSE: c_uint = 20;
const STOP: c_uint = 24;
const RESUME: c_uint = 28;
const GOPUBLIC: c_uint = 32;
const RMT_QUERY: c_uint = 36;
const UPDATE: c_uint = 40;
const RMT_GET: c_uint = 44;

const ALL: c_uint = 0;
const U4: c_uint = 1;
const U8: c_uint = 2;

const NOP: c_uint = 0;
const ALLOC_MEM: c_uint = 100;
const FREE_MEM: c_uint = 101;

/// `MDIR_PBOX`. Only C makes one, so its pointers are what the header says for its command.
#[repr(C)]
struct MdirPbox {
    comm: c_uint,
    subcomm: c_uint,
    arg: [c_uint; 2],
    namep: *const u8,
    len: c_int,
    data: *mut u8,
}

/// `CL_QUERY_ENTRY`.
#[repr(C)]
struct QueryEntry {
    name: [c_uint; 2],
    kind: c_uint,
    dummy: c_int,
    cur_node: c_uint,
    cur_task: c_uint,
    contents_ptr: usize,
}

#[unsafe(no_mangle)]
unsafe extern "C" fn sss_mdir_request(pbox: *const MdirPbox, flagp: *mut u8) -> c_long {
    // SAFETY: the header's contract.
    match unsafe { pbox.as_ref() } {
        Some(pbox) if pbox.comm == ALLOC_MEM => call_or(0, |instance| {
            let memory = instance.task.directory().alloc(pbox.len()?)?;
            let start = memory.as_ptr().expose_provenance();
            lock(&instance.allocations).insert(start, memory);
            Ok(start as c_long)
        }),
        pbox => call(-1, |instance| {
            let pbox = pbox.ok_or_else(|| Error::null("the MDIR_PBOX"))?;
            // SAFETY: the header's contract.
            Ok(unsafe { pbox.carry_out(instance, flagp) }? as c_long)
        }),
    }
}

impl MdirPbox {
    /// # Safety
    ///
    /// `flagp` is null, or has room for the ID that a SET registers.
    unsafe fn carry_out(&self, instance: &Instance, flagp: *mut u8) -> Result<usize> {
        let directory = instance.task.directory();
        match (self.comm & !3, self.comm & 3) {
            _ if self.comm == NOP => done(&directory, directory.nop()),
            _ if self.comm == FREE_MEM => {
                let memory = lock(&instance.allocations).remove(&self.data.addr());
                let cure = "the memory is not from MDIR_ALLOC_MEM, or is an entry's; delete the entry to free that";
                memory.map(|_| 0).ok_or_else(|| Error::new(cure))
            }
            (SET, _) => {
                let name = self.store(instance, |name, contents, flags| {
                    directory.set(name, contents, flags)
                })?;
                // SAFETY: the caller's promise.
                unsafe {
                    match (self.name()?, name) {
                        (Name::NEW_U4, Name::U4(id)) => give(flagp.cast(), id),
                        (Name::NEW_U8, Name::U8(id)) => give(flagp.cast(), halves(id)),
                        _ => {}
                    }
                }
                Ok(self.contents_len()?.max(1))
            }
            (UPDATE, U4..) => self.store(instance, |name, contents, flags| {
                directory.update(name, contents, flags).map(|()| 0)
            }),
            (GET, U4..) => self.fill(&directory.get(self.name()?)?),
            (RMT_GET, U4 | U8) => self.fill(&directory.remote_get(self.name()?)?),
            (QUERY, U4..) => self.describe(instance, &directory.query(self.name()?)?),
            (RMT_QUERY, U4 | U8) => self.describe(instance, &directory.remote_query(self.name()?)?),
            (DEL, ALL) => done(&directory, directory.remove_all()),
            (CLOSE, ALL) => done(&directory, directory.close_all()),
            (STOP, ALL) => done(&directory, directory.stop_all()),
            (RESUME, ALL) => done(&directory, directory.resume_all()),
            (DEL, _) => done(&directory, directory.remove(self.name()?)),
            (OPEN, U4..) => done(&directory, directory.open(self.name()?)),
            (CLOSE, _) => done(&directory, directory.close(self.name()?)),
            (STOP, _) => done(&directory, directory.stop(self.name()?)),
            (RESUME, _) => done(&directory, directory.resume(self.name()?)),
            (GOPUBLIC, U4 | U8) => done(&directory, directory.go_public(self.name()?)),
            _ => Err(Error::new(format_args!(
                "comm is {}; use a command of sssdir.h",
                self.comm
            ))),
        }
    }

    fn name(&self) -> Result<Name> {
        let [low, high] = self.arg;
        match self.comm & 3 {
            U4 => Ok(Name::U4(low)),
            U8 => Ok(Name::U8(u64::from(high) << 32 | u64::from(low))),
            _ if self.namep.is_null() => Err(Error::null("namep")),
            // SAFETY: it is a C string. One byte too many is enough to have it refused.
            _ => unsafe {
                let len = libc::strnlen(self.namep.cast(), Name::MAX_LEN + 1);
                Ok(bytes(self.namep, len)?.into())
            },
        }
    }

    fn len(&self) -> Result<usize> {
        let negative = |_| Error::new(format_args!("len is {}; give 0 or more", self.len));
        self.len.try_into().map_err(negative)
    }

    /// With no data, an entry has no contents, whatever `len` holds.
    fn contents_len(&self) -> Result<usize> {
        if self.data.is_null() {
            Ok(0)
        } else {
            self.len()
        }
    }

    /// SET or UPDATE. Memory from ALLOC_MEM passes to the entry, and any other data is copied.
    fn store<T>(
        &self,
        instance: &Instance,
        request: impl FnOnce(Name, Contents<'_>, Flags) -> mbcf_user::Result<T>,
    ) -> Result<T> {
        let (directory, allocations) = (instance.task.directory(), &instance.allocations);
        let (name, len) = (self.name()?, self.contents_len()?);
        let flags = Flags::from_bits_truncate(self.subcomm as u16) & (Flags::OPEN | Flags::STOP);
        let held = || {
            directory
                .memory(&name)
                .filter(|it| it.as_ptr() == self.data)
        };
        let allocated = lock(allocations).get(&self.data.addr()).cloned();
        let contents = match allocated.or_else(held) {
            Some(memory) => memory.with_len(len).map(Contents::from),
            None if len > MAX_CONTENTS => None,
            // SAFETY: `data` holds `len` bytes.
            None => Some(unsafe { bytes(self.data, len) }?.into()),
        };
        let contents = contents.ok_or_else(|| {
            Error::new(format_args!(
                "len is {len}; give no more than was allocated, and less than 128 KiB"
            ))
        })?;
        let outcome = acknowledge_loss(&directory, request(name, contents, flags))?;
        // The entry has the memory now, and frees it when it goes.
        lock(allocations).remove(&self.data.addr());
        Ok(outcome)
    }

    fn fill(&self, contents: &[u8]) -> Result<usize> {
        let len = self.len()?.min(contents.len());
        // SAFETY: `data` has room for `len` bytes.
        unsafe { buffer(self.data, len) }?.copy_from_slice(&contents[..len]);
        Ok(len)
    }

    fn describe(&self, instance: &Instance, entry: &Entry) -> Result<usize> {
        if self.len()? < size_of::<QueryEntry>() || self.data.is_null() {
            let cure = "there is no room for the answer; give a CL_QUERY_ENTRY and its size";
            return Err(Error::new(cure));
        }
        let task = &instance.task;
        let is_ours = (entry.node, entry.task) == (task.node(), task.id());
        let contents_ptr = match task.directory().memory(&entry.name).filter(|_| is_ours) {
            Some(memory) => memory.as_ptr().expose_provenance(),
            None => entry.contents.map_or(0, |place| place.addr as usize),
        };
        let answer = QueryEntry {
            name: halves(entry.name.id().unwrap_or(0)),
            kind: entry.type_word(),
            dummy: 0,
            cur_node: entry.node.0,
            cur_task: entry.task.0,
            contents_ptr,
        };
        // SAFETY: `data` has room for it.
        unsafe { give(self.data.cast(), answer) };
        Ok(size_of::<QueryEntry>())
    }
}

fn halves(id: u64) -> [c_uint; 2] {
    [id as c_uint, (id >> 32) as c_uint]
}

fn done(directory: &Directory, outcome: mbcf_user::Result<()>) -> Result<usize> {
    acknowledge_loss(directory, outcome).map(|()| 0)
}

/// A key that was lost in a partition is refused until its owner has taken note. A C program has
/// no call for that, so one refusal does it.
fn acknowledge_loss<T>(directory: &Directory, outcome: mbcf_user::Result<T>) -> Result<T> {
    if matches!(outcome, Err(mbcf_user::Error::Directory(Refusal::Lost))) {
        while directory.take_lost()?.is_some() {}
    }
    Ok(outcome?)
}
