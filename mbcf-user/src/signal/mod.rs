//! Signals: a peer's command runs a handler in this process.

mod call;
mod dispatch;
pub(crate) mod raw;
mod spec;

use std::mem::offset_of;
use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};

use mbcf_lane::wake;
use mbcf_proto::layout::{Rights, SignalHeader, signal};
use mbcf_shm::wake::Events;

use crate::thread::lock;
use crate::{Error, Handle, Region, Result, Task};
pub use call::Call;
pub(crate) use dispatch::Handlers;
pub use spec::{Condition, SignalSpec};

/// Something that peers can raise with [`PBox::signal`](crate::PBox::signal).
///
/// A task's handlers run one at a time, in order of arrival, on a thread of the library's. Up to
/// 1024 calls can wait. Dropping the signal withdraws it.
#[derive(Debug)]
pub struct Signal {
    region: Region,
    header: SignalHeader,
}

impl Task {
    /// Exports a signal. A FIFO or buffer that it stores data in needs the write right. If that
    /// is [exported to one peer](Task::export_to), so is the signal.
    pub fn signal(&self, spec: SignalSpec) -> Result<Signal> {
        let (session, condition) = (&self.session, spec.condition.code());
        if !signal::is_valid(spec.kind, condition) {
            return Err(Error::invalid(
                "a polled signal must store its data, and a scheduler's takes no offset",
            ));
        }
        if spec
            .store
            .is_some_and(|store| store.owner() != session.owner || store.is_empty())
        {
            return Err(Error::invalid(
                "a signal stores its data in a FIFO or a non-empty slice of its own task",
            ));
        }
        session.check_process()?;
        let region = match spec.store.and_then(|store| self.peer_at(store.addr())) {
            Some(peer) => self.export_to(peer, size_of::<SignalHeader>(), Rights::WRITE)?,
            None => self.export_with(size_of::<SignalHeader>(), Rights::WRITE)?,
        };
        let mut handlers = lock(&session.handlers);
        handlers.start(session)?;
        let header = SignalHeader {
            kind: spec.kind,
            condition,
            dsp: spec.program.map_or(0, |program| handlers.add(program)),
            uls: spec
                .scheduler
                .map_or(0, |scheduler| handlers.add(scheduler)),
            address: spec.store.map_or(0, |store| store.addr()),
            size: spec.store.map_or(0, |store| store.len() as u64),
            ..SignalHeader::default()
        };
        region.span(0, region.len()).put(0, &header);
        handlers.signals += 1;
        Ok(Signal { region, header })
    }

    /// Lets senders choose `handler` on signals that allow a choice, and returns its number.
    /// Numbers count up from 0.
    pub fn register_handler(
        &self,
        handler: impl Fn(&Call<'_>) + Send + Sync + 'static,
    ) -> Result<u32> {
        let registered = &mut self.session.lock(&self.session.handlers)?.registered;
        registered.push(Arc::new(handler));
        self.session
            .port
            .handlers()
            .store(registered.len() as u32, Release);
        Ok(registered.len() as u32 - 1)
    }

    /// Holds back handlers that have not started. Signals are still accepted, with status 2.
    pub fn block_signals(&self) -> Result<()> {
        self.change_signal_mask(|mask| mask | 1).map(drop)
    }

    /// Lets handlers run again, first those that were held back.
    pub fn unblock_signals(&self) -> Result<()> {
        self.change_signal_mask(|mask| mask & !1).map(drop)
    }

    /// Signals are blocked while any bit is set. Returns the mask as it was.
    #[doc(hidden)]
    pub fn change_signal_mask(&self, change: impl Fn(u32) -> u32) -> Result<u32> {
        self.session.check_process()?;
        let port = &self.session.port;
        let before = port
            .signal_mask()
            .fetch_update(AcqRel, Acquire, |mask| Some(change(mask)));
        wake::threads(port, Events::SIGNAL);
        Ok(before.unwrap_or_else(|mask| mask))
    }
}

impl Signal {
    /// What a peer needs to raise it.
    pub fn handle(&self) -> Handle {
        self.region.handle()
    }

    /// How many have been accepted, wrapping. When it moves, the data has been stored.
    pub fn count(&self) -> u32 {
        self.region
            .atomic_u32(offset_of!(SignalHeader, count))
            .load(Acquire)
    }

    /// The guide's MB_SIGNAL_NONE: while suspended, the signal is refused.
    pub fn set_suspended(&self, suspended: bool) {
        let cleared = if suspended {
            signal::INVOKE_TYPE_MASK
        } else {
            0
        };
        self.region
            .atomic_u32(offset_of!(SignalHeader, kind))
            .store(self.header.kind & !cleared, Release);
    }
}

impl Drop for Signal {
    fn drop(&mut self) {
        let session = &self.region.task().session;
        if let Ok(mut handlers) = session.lock(&session.handlers) {
            // A handler may own another signal, so it is dropped only once the lock is free.
            let removed =
                [self.header.dsp, self.header.uls].map(|it| handlers.programs.remove(&it));
            // Closing the task has already forgotten them all.
            handlers.signals = handlers.signals.saturating_sub(1);
            drop((handlers, removed));
        }
    }
}
