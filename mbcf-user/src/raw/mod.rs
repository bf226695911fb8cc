//! What the C interface, the layers and the simulator need. Not part of the library's stable interface.
//!
//! A C program lays its own structures out in exported memory, names them by logical address, and
//! may wait for a word of that memory without ever calling the library.

pub(crate) mod memory;
mod queue;

use std::sync::Arc;

pub use mbcf_engine::{Consumer, Delivery, FailedInjection, Injection};

pub use crate::backoff::{Backoff, Expired};
pub use crate::layer::Ticket;
pub use crate::pauses::Pauses;
pub use crate::pbox::raw::Fields;
pub use crate::region::survey::{Layout, RegionLayout, freeze, lay_out, survey, thaw};
use crate::session::DAEMON_CHECK;
pub use crate::session::bare::BarePort;
pub use crate::signal::raw::{has_signals, init_signal, invocation, name_handler};
pub use crate::thread::{lock, spawn};
use crate::{Failure, Fault, Fence, PBox, Result, Task};
pub use memory::{slice, wait_until_unused, with_memory};
pub use queue::{init_queue, is_queue_empty, peek_word, take_record};

/// Whether a fence would report a failure.
#[inline]
pub fn has_failures(task: &Task) -> bool {
    task.session.check_process().is_ok() && !task.session.reaped().failures.listed.is_empty()
}

/// The failures that a fence would report, without waiting for what is under way.
pub fn take_failures(task: &Task) -> Option<Failure> {
    task.session.check_process().ok()?;
    lock(&task.session.op_table).take_failures(Fence::ALL)
}

/// Stores a fault in the status word of an operation that will not be sent.
pub fn refuse(task: &Task, pbox: &PBox<'_>, fault: Fault) {
    if let Some(addr) = pbox.status_addr() {
        let status = fault.status_word(pbox.op());
        task.session.store_status(addr, status);
    }
}

/// Starts a thread that fails the task's operations, and so sets their status words, if the daemon
/// is killed. Otherwise only a call to the library finds that out. It ends with the task.
pub fn watch_daemon(task: &Task) -> Result<()> {
    let session = Arc::downgrade(&task.session);
    spawn("mbcf-watch", move || {
        // It goes on after the daemon has gone: an operation may have slipped in meanwhile.
        while let Some(session) = session.upgrade() {
            session.look_for_daemon();
            _ = session.check_attached();
            drop(session);
            std::thread::sleep(DAEMON_CHECK.into());
        }
    })?;
    Ok(())
}
