//! What a signal does when it arrives.

use std::fmt;
use std::sync::Arc;

use mbcf_proto::layout::signal;

use super::call::{Call, Handler};
use crate::{Fifo, Slice};

/// What becomes of a signal that arrives while the handler of an earlier one has not returned.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Condition {
    /// It is refused with [`Fault::SignalBusy`](crate::Fault::SignalBusy).
    EveryTimeBlock,
    /// The same as `EveryTimeBlock`.
    FirstOnlyBlock,
    /// The handler runs for it too, in its turn.
    #[default]
    EveryTime,
    /// Its data is stored, and the running handler learns of it from [`Call::flag_reset`].
    FirstOnly,
}

impl Condition {
    pub(super) fn code(self) -> u32 {
        match self {
            Self::EveryTimeBlock => signal::EVERY_TIME_BLK,
            Self::FirstOnlyBlock => signal::FIRST_ONLY_BLK,
            Self::EveryTime => signal::EVERY_TIME_NONBLK,
            Self::FirstOnly => signal::FIRST_ONLY_NONBLK,
        }
    }
}

/// The description of a [`Signal`](super::Signal): an invoke type, then where its data goes,
/// then a condition. By default the data is not stored.
#[derive(Clone)]
#[must_use = "pass it to Task::signal"]
pub struct SignalSpec {
    pub(super) kind: u32,
    pub(super) condition: Condition,
    pub(super) program: Option<Handler>,
    pub(super) scheduler: Option<Handler>,
    pub(super) store: Option<Slice>,
}

impl SignalSpec {
    fn invoking(kind: u32, program: Option<Handler>, scheduler: Option<Handler>) -> Self {
        Self {
            kind,
            condition: Condition::default(),
            program,
            scheduler,
            store: None,
        }
    }

    /// DSP_INVOKE: runs `program`, with the first word of the data as its argument.
    pub fn program(program: impl Fn(&Call<'_>) + Send + Sync + 'static) -> Self {
        Self::invoking(signal::DSP_INVOKE, Some(Arc::new(program)), None)
    }

    /// POLLING: only stores the data.
    pub fn polling() -> Self {
        Self::invoking(signal::POLLING, None, None)
    }

    /// ULS_INVOKE: runs `scheduler`, with no argument.
    pub fn scheduler(scheduler: impl Fn(&Call<'_>) + Send + Sync + 'static) -> Self {
        Self::invoking(signal::ULS_INVOKE, None, Some(Arc::new(scheduler)))
    }

    /// DSP_BY_ULS: runs `scheduler`, which may run `program` with [`Call::run_program`].
    pub fn scheduled_program(
        scheduler: impl Fn(&Call<'_>) + Send + Sync + 'static,
        program: impl Fn(&Call<'_>) + Send + Sync + 'static,
    ) -> Self {
        Self::invoking(
            signal::DSP_BY_ULS,
            Some(Arc::new(program)),
            Some(Arc::new(scheduler)),
        )
    }

    /// SSP_INVOKE: runs the handler that the sender names, of those given to
    /// [`Task::register_handler`](crate::Task::register_handler).
    pub fn senders_choice() -> Self {
        Self::invoking(signal::SSP_INVOKE, None, None)
    }

    /// MEMW_SSP: as [`SignalSpec::senders_choice`], storing the bare data in `buffer` at the
    /// sender's [`offset`](crate::PBox::offset).
    pub fn senders_choice_into(buffer: Slice) -> Self {
        Self::invoking(signal::MEMW_SSP, None, None).store_at_offset(buffer)
    }

    /// QUEW: appends the data to a FIFO as a record. A signal that finds it full is refused.
    pub fn store_in_fifo(self, fifo: &Fifo) -> Self {
        let offset = (fifo.handle().addr() - fifo.region().addr()) as usize;
        self.storing(signal::QUEW, fifo.region().slice(offset..))
    }

    /// MEMW: overwrites the start of `buffer` with 16 bytes about the sender, then the data.
    pub fn store_in(self, buffer: Slice) -> Self {
        self.storing(signal::MEMW, buffer)
    }

    /// MEMW_OFFSET: the same, at the sender's [`offset`](crate::PBox::offset) in `buffer`.
    pub fn store_at_offset(self, buffer: Slice) -> Self {
        self.storing(signal::MEMW_OFFSET, buffer)
    }

    /// ENROLL_ON_DEMAND: a sender that [asks](crate::PBox::enroll) is entered in the logical task
    /// table before the handler runs, or when its record is received.
    pub fn enrolling(mut self) -> Self {
        self.kind |= signal::ENROLL_ON_DEMAND;
        self
    }

    /// Sets the condition.
    pub fn condition(self, condition: Condition) -> Self {
        Self { condition, ..self }
    }

    fn storing(self, data_type: u32, store: Slice) -> Self {
        let kind = self.kind & !signal::DATAOP_TYPE_MASK | data_type;
        Self {
            kind,
            store: Some(store),
            ..self
        }
    }
}

impl fmt::Debug for SignalSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "SignalSpec({:#x}, {:?})", self.kind, self.condition)
    }
}
