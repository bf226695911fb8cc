//! Signals at addresses that the caller chose, for the C interface, and what migration asks.

use std::mem::offset_of;
use std::sync::Arc;
use std::sync::atomic::Ordering::Release;

use mbcf_proto::layout::{Invocation, SignalHeader, signal};

use super::Call;
use crate::raw::memory::with_memory;
use crate::{Error, Result, Task};

/// Makes `handler` the one that runs for a signal whose `dsp` or `uls` is `name`.
/// [`Task::signal`] counts its own names up from 1.
pub fn name_handler(
    task: &Task,
    name: u64,
    handler: impl Fn(&Call<'_>) + Send + Sync + 'static,
) -> Result<()> {
    let programs = &mut task.session.lock(&task.session.handlers)?.programs;
    programs.entry(name).or_insert(Arc::new(handler));
    Ok(())
}

/// Puts a signal at `addr`.
pub fn init_signal(task: &Task, addr: u64, header: &SignalHeader) -> Result<()> {
    if !signal::is_valid(header.kind, header.condition) {
        return Err(Error::invalid(
            "the signal's type or condition is not valid; a polled signal must store its data, and a scheduler's takes no offset",
        ));
    }
    (task.session.lock(&task.session.handlers)?).start(&task.session)?;
    // The type goes last, so that the signal is refused until it is whole.
    let suspended = SignalHeader {
        kind: signal::NONE,
        ..*header
    };
    let placed = with_memory(task, addr, size_of::<SignalHeader>(), |room| {
        let kind = room.u32_at(offset_of!(SignalHeader, kind));
        let kind = kind.filter(|_| addr.is_multiple_of(SignalHeader::ALIGN))?;
        room.put(0, &suspended);
        kind.store(header.kind, Release);
        Some(())
    });
    placed.flatten().ok_or_else(|| {
        Error::invalid("a signal lies in exported memory, at a multiple of 32 bytes")
    })
}

/// Whether the task has a [`Signal`](super::Signal).
pub fn has_signals(task: &Task) -> Result<bool> {
    Ok(task.session.lock(&task.session.handlers)?.signals > 0)
}

/// What the engine said of the signal that a handler runs for.
pub fn invocation(call: &Call<'_>) -> Invocation {
    call.invocation
}
