//! The task's names and key, its logical task table and its task queue.

use std::ffi::{c_int, c_uint};

use mbcf_user::raw::lock;
use mbcf_user::{Key, LogicalTask, NodeId, TaskId};

use crate::boundary::{buffer, give, timeout};
use crate::error::{Error, code};
use crate::instance::{call, call_or};

#[unsafe(no_mangle)]
extern "C" fn get_pnid() -> c_int {
    call(-1, |instance| Ok(instance.task.node().0.cast_signed()))
}

#[unsafe(no_mangle)]
extern "C" fn get_taskname() -> c_uint {
    call_or(0, |instance| Ok(instance.task.id().0))
}

#[unsafe(no_mangle)]
extern "C" fn get_accesskey() -> c_uint {
    call_or(0, |instance| Ok(instance.task.key().0))
}

#[unsafe(no_mangle)]
extern "C" fn set_accesskey(key: c_uint) -> c_int {
    call(-1, |instance| {
        instance.task.set_key(Key(key))?;
        Ok(0)
    })
}

#[unsafe(no_mangle)]
extern "C" fn set_newtask(node: c_int, name: c_uint) -> c_int {
    call(-1, |instance| {
        let id = NodeId(node.cast_unsigned());
        if id > NodeId::MAX {
            let most = NodeId::MAX;
            return Err(Error::new(format!("node is {node}; give 0 to {most}")));
        }
        Ok(instance.task.add_task(id, TaskId(name))?.0.cast_signed())
    })
}

#[unsafe(no_mangle)]
extern "C" fn del_task(ltask: c_int) -> c_int {
    call(-1, |instance| {
        let number = LogicalTask(ltask.cast_unsigned());
        instance.task.remove_task(number)?;
        Ok(0)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn mbcf_taskq_read(
    comm: *mut c_uint,
    ltask: *mut c_int,
    buf: *mut u8,
    size: c_uint,
    millis: c_int,
) -> c_int {
    call(code::UNUSABLE, |instance| {
        // SAFETY: the header's contract.
        let into = unsafe { buffer(buf, size as usize) }?;
        let unread = lock(&instance.unread).pop_front();
        let notice = match unread.map_or_else(|| instance.task.recv_notice(timeout(millis)), Ok) {
            Err(mbcf_user::Error::TimedOut) => return Ok(code::EMPTY),
            other => other?,
        };
        let Some(room) = into.get_mut(..notice.data.len()) else {
            lock(&instance.unread).push_front(notice);
            return Err(Error::too_small());
        };
        room.copy_from_slice(&notice.data);
        // SAFETY: the header's contract.
        unsafe {
            give(comm, notice.op as c_uint);
            give(ltask, notice.logical.map_or(-1, |it| it.0.cast_signed()));
        }
        Ok(notice.data.len() as c_int)
    })
}
