//! What a channel keeps for the stream that it writes.

use mbcf_proto::Serial;
use mbcf_proto::link::Address;
use mbcf_proto::stream::Obstacle;

use crate::Nanos;
use crate::context::Context;
use crate::stream::{StreamId, Writer};

/// The first and the longest wait before another stream is tried. It grows fourfold each time.
const RETRY: [Nanos; 2] = [Nanos::millis(10), Nanos::millis(120_000)];

/// Each stall costs 300 ms, so the wait after one is at least that after this many failures.
const FAILURES_IN_STALL: u32 = 5;

/// A stream that has carried this many bytes was sound, whatever became of those before it.
const PROVEN: u64 = 64 << 20;

pub(super) struct Opening {
    pub id: StreamId,
    pub asks: u32,
    pub ask_at: Nanos,
    pub ends_at: Nanos,
    /// There is one once the offer has come.
    pub writer: Option<Writer>,
    pub is_connected: bool,
    pub is_confirmed: bool,
}

impl Opening {
    /// Names it in frames. The numbers rise, so the reader can tell a new one from an old.
    pub fn number(&self) -> Serial {
        Serial(self.id.0 as u32)
    }
}

/// A frame that is being sent in fragments.
pub(super) struct Fragmenter {
    pub seq: Serial,
    /// The frame as it would lie on a stream. It is a copy, so every repeat has the same bytes.
    pub bytes: Vec<u8>,
    pub acknowledged: usize,
    /// How many fragments are to go now.
    pub due: usize,
}

#[derive(Default)]
pub(super) enum State {
    #[default]
    Closed,
    Opening(Opening),
    Open(Writer),
}

/// The wait for the oldest frame that has not been acknowledged.
#[derive(Clone, Copy)]
pub(super) struct Watch {
    pub seq: Serial,
    pub ends_at: Nanos,
    /// The round trips have been added. Asking for them is a system call, so it is put off.
    pub is_extended: bool,
}

#[derive(Default)]
pub(crate) struct Outbound {
    pub(super) state: State,
    /// The channel's address when the stream was asked for.
    pub(super) address: Option<Address>,
    /// The long frame that is going in fragments.
    pub(super) fragmenter: Option<Fragmenter>,
    failures: u32,
    pub(super) retry_at: Nanos,
    pub(super) written: u64,
    pub(super) watch: Option<Watch>,
}

impl Outbound {
    pub fn writer(&self) -> Option<&Writer> {
        match &self.state {
            State::Open(writer) => Some(writer),
            State::Closed | State::Opening(_) => None,
        }
    }

    pub fn writer_mut(&mut self) -> Option<&mut Writer> {
        match &mut self.state {
            State::Open(writer) => Some(writer),
            State::Closed | State::Opening(_) => None,
        }
    }

    pub fn may_open(&self, now: Nanos) -> bool {
        matches!(self.state, State::Closed) && now >= self.retry_at
    }

    pub fn deadline(&self) -> Nanos {
        match &self.state {
            State::Opening(opening) => opening.ask_at.min(opening.ends_at),
            _ => self.watch.map_or(Nanos::NEVER, |watch| watch.ends_at),
        }
    }

    pub fn wrote(&mut self, len: usize, cx: &mut Context) {
        self.written += len as u64;
        cx.counters.stream_bytes_sent += len as u64;
    }

    pub fn failed(&mut self, obstacle: Obstacle, now: Nanos) {
        if std::mem::take(&mut self.written) >= PROVEN {
            self.failures = 0;
        }
        if obstacle == Obstacle::Stalled {
            self.failures = self.failures.max(FAILURES_IN_STALL);
        }
        let [first, longest] = RETRY;
        self.retry_at = now + first.backed_off(2 * self.failures, longest);
        self.failures = self.failures.saturating_add(1).min(u32::BITS);
    }
}
