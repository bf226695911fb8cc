//! Statuses as text.

use std::collections::HashMap;
use std::ffi::{CString, c_char, c_int};
use std::sync::LazyLock;

use mbcf_user::Fault;

use crate::error::code;

static FAULTS: LazyLock<HashMap<c_int, CString>> = LazyLock::new(|| {
    let text = |fault: &Fault| CString::new(fault.to_string()).unwrap_or_default();
    Fault::ALL
        .iter()
        .map(|it| (*it as c_int, text(it)))
        .collect()
});

/// The guide uses -1 to -3 for several causes each, so their texts list those.
#[unsafe(no_mangle)]
extern "C" fn mbcf_strerror(status: c_int) -> *const c_char {
    let text = match status {
        0.. => c"success",
        -1 => c"refused: a write outside the target's memory, a full queue, an empty stream, a busy signal, or a bad length or opcode; after a call, see mbcf_error()",
        code::LOST => c"in a status word, the queue, signal or task is not usable; from mbcf_send, an earlier operation to the target was lost",
        code::CHAIN => c"in a status word, the queue is cancelled after an overflow; from mbcf_send, the chain of PBoxes loops",
        code::LENGTH => c"the length is negative or too long, or the data is a null pointer",
        code::ACCESS => c"a result or status word is not in exported memory; get it from mbcf_alloc",
        code::LTASK => c"no task has that logical number; use a rank, or a number that set_newtask gave",
        code::DEVICE => c"this process has no task, or its daemon has gone; call mbcf_init",
        code::KERNEL => c"only root's tasks may send kernel commands; use the user form",
        code::COMMAND => c"the PBox is a null pointer, or comm is not a command of mbcf.h",
        _ => FAULTS.get(&status).map_or(c"not a status of MBCF", CString::as_c_str),
    };
    text.as_ptr()
}
