//! An endpoint, what it is bound to, and the memory that it serves.

use mbcf_match::{Claim, Message, Window};
use rustc_hash::FxHashMap;
use slab::Slab;

use crate::abi::*;
use crate::limits::{RX_FLAGS, TX_FLAGS};

/// FI_OPT_MIN_MULTI_RECV, until the program sets it. libfabric's `tcp` provider has the same.
const MIN_MULTI_RECV: usize = 16 * 1024;

/// The kinds of completion that a counter can be bound to.
pub(super) const COUNTED: [u64; 6] = [
    FI_SEND,
    FI_RECV,
    FI_READ,
    FI_WRITE,
    FI_REMOTE_READ,
    FI_REMOTE_WRITE,
];

/// The transmitting or the receiving side of an endpoint.
#[derive(Clone, Copy, Default)]
pub(crate) struct Side {
    pub queue: Option<usize>,
    /// Whether only operations with FI_COMPLETION report success.
    pub selective: bool,
    /// The flags of calls that take none.
    pub flags: u64,
}

/// What is needed to report an operation. The default is for one of our own, which is not reported.
#[derive(Clone, Copy, Default)]
pub(crate) struct Token {
    pub context: usize,
    /// The flags of its entry. FI_MULTI_RECV stays only on the last of a buffer's.
    pub kind: u64,
    /// Where a receive's buffer starts.
    pub start: usize,
    /// Whether success makes an entry. Failure always does.
    pub reports: bool,
    /// Whether it holds a copy of injected data.
    pub copied: bool,
}

impl Token {
    #[inline]
    pub fn entry(&self, len: usize, message: Option<&Message>) -> CqEntry {
        let envelope = message.map(|message| message.envelope).unwrap_or_default();
        CqEntry {
            op_context: self.context,
            flags: self.kind | envelope.data.map_or(0, |_| FI_REMOTE_CQ_DATA),
            len,
            buf: self.start,
            data: envelope.data.unwrap_or(0),
            tag: envelope.tag.unwrap_or(0),
        }
    }
}

/// Registered memory.
pub(crate) struct Registration {
    pub domain: usize,
    pub window: Window,
    /// Whether peers may access it at all.
    pub is_open: bool,
    /// The counter of the accesses that modify it.
    pub counter: Option<usize>,
}

pub(crate) struct Endpoint {
    pub inner: mbcf_match::Endpoint<Token>,
    pub domain: usize,
    pub vector: Option<usize>,
    pub tx: Side,
    pub rx: Side,
    pub(super) counters: [Option<usize>; COUNTED.len()],
    pub enabled: bool,
    /// False once it has begun to close.
    is_open: bool,
    /// Whether receives heed the source that they are given.
    pub directed: bool,
    /// Whether a message from a source that is not in the address vector is an error.
    pub(super) needs_source: bool,
    pub min_multi_recv: usize,
    /// By the context of the FI_PEEK that claimed them.
    pub claims: FxHashMap<usize, Claim>,
    /// How many copies of injected data are waiting to complete.
    pub copies: usize,
    /// Whether a lost peer or daemon has been told of.
    pub(super) told: bool,
}

impl Endpoint {
    /// One that is bound to nothing yet.
    pub fn new(inner: mbcf_match::Endpoint<Token>, domain: usize, caps: u64) -> Self {
        Self {
            inner,
            domain,
            vector: None,
            tx: Side::default(),
            rx: Side::default(),
            counters: Default::default(),
            enabled: false,
            is_open: true,
            directed: caps & FI_DIRECTED_RECV != 0,
            needs_source: caps & FI_SOURCE_ERR != 0,
            min_multi_recv: MIN_MULTI_RECV,
            claims: FxHashMap::default(),
            copies: 0,
            told: false,
        }
    }

    /// Every endpoint of a registration's domain serves it.
    pub fn serve(&mut self, registration: &Registration) {
        if registration.is_open && self.is_open && self.domain == registration.domain {
            self.inner.open_window(&registration.window);
        }
    }

    pub fn stop_serving(&mut self, registration: &Registration) {
        if registration.is_open && self.domain == registration.domain {
            self.inner.close_window(registration.window.key());
        }
    }

    /// From now on it reports nothing and serves no window, and what it was bound to may be closed.
    pub fn begin_close(&mut self, registrations: &Slab<Registration>) {
        for (_, registration) in registrations {
            self.stop_serving(registration);
        }
        (self.tx, self.rx, self.counters) = Default::default();
        (self.vector, self.is_open, self.told) = (None, false, true);
        self.inner.begin_close();
    }

    pub fn uses_queue(&self, index: usize) -> bool {
        [self.tx.queue, self.rx.queue].contains(&Some(index))
    }

    pub fn uses_counter(&self, index: usize) -> bool {
        self.counters.contains(&Some(index))
    }

    pub fn bind_queue(&mut self, index: usize, flags: u64) -> Outcome {
        require(
            flags & !(FI_SEND | FI_RECV | FI_SELECTIVE_COMPLETION) == 0,
            FI_EBADFLAGS,
        )?;
        let mut sides = [(FI_SEND, &mut self.tx), (FI_RECV, &mut self.rx)];
        let is_free = sides
            .iter()
            .all(|(way, side)| flags & way == 0 || side.queue.is_none());
        require(is_free, FI_EINVAL)?;
        for (_, side) in sides.iter_mut().filter(|(way, _)| flags & way != 0) {
            (side.queue, side.selective) = (Some(index), flags & FI_SELECTIVE_COMPLETION != 0);
        }
        Ok(())
    }

    pub fn bind_counter(&mut self, index: usize, flags: u64) -> Outcome {
        require(flags & !COUNTED.iter().sum::<u64>() == 0, FI_EBADFLAGS)?;
        let places = (0..COUNTED.len()).filter(|place| flags & COUNTED[*place] != 0);
        let is_free = places.clone().all(|place| self.counters[place].is_none());
        require(is_free, FI_EINVAL)?;
        places.for_each(|place| self.counters[place] = Some(index));
        Ok(())
    }

    /// The side that FI_GETOPSFLAG or FI_SETOPSFLAG means, and the flags that it can have.
    pub fn side(&mut self, flags: u64) -> Outcome<(&mut Side, u64)> {
        match flags & (FI_SEND | FI_RECV) {
            FI_SEND => Ok((&mut self.tx, TX_FLAGS)),
            FI_RECV => Ok((&mut self.rx, RX_FLAGS)),
            _ => Err(Errno(FI_EINVAL)),
        }
    }
}
