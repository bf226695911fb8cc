//! One run of a handler.

use std::cell::Cell;
use std::fmt;
use std::mem::offset_of;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire};

use mbcf_proto::layout::signal::{
    DATAOP_TYPE_MASK, DSP_BY_ULS, EVERY_TIME_NONBLK, INVOKE_TYPE_MASK, MEMW, MEMW_OFFSET, MEMW_SSP,
    WRITTEN,
};
use mbcf_proto::layout::{Invocation, RecordHeader, SignalHeader};

use crate::thread::lock;
use crate::{LogicalTask, Sender, Task};

pub(crate) type Handler = Arc<dyn Fn(&Call<'_>) + Send + Sync>;

/// What a handler is told of the signal that it runs for.
pub struct Call<'a> {
    pub(super) task: &'a Task,
    pub(super) invocation: Invocation,
    /// The signal is at rest again, so the next to arrive gets a call of its own.
    pub(super) reset: Cell<bool>,
}

impl Call<'_> {
    /// The task that received the signal, for the handler to send with.
    pub fn task(&self) -> &Task {
        self.task
    }

    /// Who sent it.
    pub fn sender(&self) -> Sender {
        Sender::new(self.invocation.node, self.invocation.task)
    }

    /// The sender's number in the logical task table.
    pub fn logical_sender(&self) -> Option<LogicalTask> {
        let Sender { node, task } = self.sender();
        self.task.logical_task(node, task)
    }

    /// The guide's `arg0`: the first word of the data, or 0 for a scheduler.
    pub fn arg(&self) -> u32 {
        self.invocation.arg
    }

    /// A copy of the data, if the signal stores it in a buffer or a write has asked for this call.
    /// A later command may have overwritten it, unless the condition blocks.
    pub fn data(&self) -> Option<Vec<u8>> {
        let Invocation {
            kind, data, len, ..
        } = self.invocation;
        let (start, len) = match (kind & INVOKE_TYPE_MASK, kind & DATAOP_TYPE_MASK) {
            (WRITTEN, _) => (data, self.written().len() as u64),
            (MEMW_SSP, _) => (data, len.into()),
            (_, MEMW | MEMW_OFFSET) => (data + size_of::<RecordHeader>() as u64, len.into()),
            _ => return None,
        };
        let regions = lock(&self.task.session.regions);
        Some(regions.space.own(start, len)?.source().to_vec())
    }

    /// Where in its region a WRITE_N has landed.
    pub(crate) fn written(&self) -> Range<usize> {
        let start = (self.invocation.data - self.invocation.signal) as usize;
        start..start + self.invocation.handler as usize
    }

    /// For the scheduler of [`SignalSpec::scheduled_program`](super::SignalSpec::scheduled_program):
    /// runs the program.
    pub fn run_program(&self) {
        let session = &self.task.session;
        let header = lock(&session.regions)
            .space
            .own(self.invocation.signal, size_of::<SignalHeader>() as u64)
            .and_then(|header| header.source().value::<SignalHeader>(0));
        let header = header.filter(|_| self.invocation.kind & INVOKE_TYPE_MASK == DSP_BY_ULS);
        let program = header.and_then(|header| lock(&session.handlers).program(header.dsp));
        program.inspect(|program| program(self));
    }

    /// The guide's `mb_signal_flag_reset`. Returns true if more signals have come since the
    /// handler started or last asked, and it should look at their data and ask again. Otherwise
    /// the next signal gets a new call.
    ///
    /// A handler that returns without this is run again if more have come.
    pub fn flag_reset(&self) -> bool {
        if self.reset.get() || self.invocation.condition == EVERY_TIME_NONBLK {
            return false;
        }
        let regions = lock(&self.task.session.regions);
        let addr = self.invocation.signal + offset_of!(SignalHeader, unhandled) as u64;
        let unhandled = regions.space.own(addr, 4).and_then(|word| word.u32_at(0));
        let before = unhandled.and_then(|word| {
            word.fetch_update(AcqRel, Acquire, |count| Some((count > 1).into()))
                .ok()
        });
        let more = before.is_some_and(|count| count > 1);
        self.reset.set(!more);
        more
    }
}

impl fmt::Debug for Call<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Call({} from {:?})", self.arg(), self.sender())
    }
}
