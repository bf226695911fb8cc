//! A port: the memory in which a task and its engine exchange requests and completions.
//!
//! A task owns [`SLOTS`] slots. It writes a descriptor into a free one and queues the slot's
//! number; the engine queues the number back with a status. A slot is in at most one ring at a
//! time, so neither ring can overflow and the engine never waits for the task.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use mbcf_proto::layout::{Descriptor, IN_PORT, Invocation};
use mbcf_proto::{Fault, Serial, Status};

use crate::queue::{self, Queue};
use crate::ring::Cursor;
use crate::turn::{Sequel, Turns};
use crate::wake::{Generation, Interest, Resting};
use crate::{Block, Span};

/// How many operations a task can have under way.
pub const SLOTS: usize = 2048;

/// The bytes of data that fit in a slot beside its descriptor.
pub const INLINE: usize = SLOT_SIZE - size_of::<Descriptor>();

/// How many handler calls can wait.
pub const INVOCATIONS: u32 = 1024;

/// The bytes set aside for data that is neither inline nor in a region.
pub const STAGING: usize = 4 << 20;

/// The local address of the staging area.
pub const STAGING_ADDR: u64 = IN_PORT | STAGING_AT as u64;

/// The bytes of records that the task queue holds.
const TASK_QUEUE: usize = 256 << 10;

/// The size of a port. Only the pages that are used take memory.
pub const SIZE: usize = STAGING_AT + STAGING;

/// Two cache lines: a descriptor, and a little data beside it.
const SLOT_SIZE: usize = 128;
const TASK_QUEUE_HEADER_AT: usize = 2048;
const REQUESTS_AT: usize = 4096;
const COMPLETIONS_AT: usize = REQUESTS_AT + SLOTS * 8;
const INVOCATIONS_AT: usize = COMPLETIONS_AT + SLOTS * 8;
const SLOTS_AT: usize = INVOCATIONS_AT + INVOCATIONS as usize * size_of::<Invocation>();
const TASK_QUEUE_AT: usize = SLOTS_AT + SLOTS * SLOT_SIZE;
const STAGING_AT: usize = TASK_QUEUE_AT + TASK_QUEUE;

/// The header's words by offset. Those that different sides write lie on different cache lines.
#[derive(Clone, Copy)]
enum Word {
    Sleepers = 0,
    Generation = 4,
    Armed = 8,
    Resting = 64,
    LastTurn = 68,
    RequestAck = 128,
    Sequel = 132,
    TurnAwaited = 136,
    TaskCore = 140,
    Oversubscribed = 144,
    Wakeups = 192,
    InvocationsQueued = 196,
    InvocationsTaken = 256,
    SignalMask = 260,
    Handlers = 264,
}

/// The number of a slot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Slot(pub u16);

impl Slot {
    /// Its index in a table of [`SLOTS`] entries.
    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0) % SLOTS
    }

    /// The local address of its [`INLINE`] bytes.
    #[inline]
    pub fn inline_addr(self) -> u64 {
        IN_PORT | (self.offset() + size_of::<Descriptor>()) as u64
    }

    #[inline]
    fn offset(self) -> usize {
        SLOTS_AT + self.index() * SLOT_SIZE
    }
}

/// What both sides can do with a port.
#[derive(Clone, Debug)]
pub struct Port(Block);

impl Port {
    /// Uses zeroed, 8-byte aligned memory of [`SIZE`] bytes as a port.
    pub fn new(block: Block) -> Option<Self> {
        let fits = block.span().len() == SIZE && block.span().u64_at(0).is_some();
        fits.then_some(Self(block))
    }

    /// A port on the heap, for an engine in the task's own process.
    pub fn private() -> Self {
        Self(Block::zeroed(SIZE))
    }

    #[inline]
    fn word(&self, word: Word) -> &AtomicU32 {
        let word = self.0.span().u32_at(word as usize);
        word.expect("the header lies inside the port")
    }

    /// The `len` bytes at a local address that has [`IN_PORT`] set.
    #[inline]
    pub fn data(&self, addr: u64, len: u64) -> Option<Span<'_>> {
        let offset = usize::try_from(addr ^ IN_PORT)
            .ok()
            .filter(|at| *at >= SLOTS_AT)?;
        self.0.span().get(offset, usize::try_from(len).ok()?)
    }

    /// A private copy of a slot's descriptor.
    #[inline]
    pub fn descriptor(&self, slot: Slot) -> Descriptor {
        let descriptor = self.0.span().source().value(slot.offset());
        descriptor.expect("every slot lies inside the port")
    }

    /// Fills in a slot's descriptor.
    #[inline]
    pub fn describe(&self, slot: Slot, descriptor: &Descriptor) {
        self.0.span().put(slot.offset(), descriptor);
    }

    /// What the task's sleeping threads wait for.
    #[inline]
    pub fn sleepers(&self) -> Interest<'_> {
        Interest(self.word(Word::Sleepers))
    }

    /// The futex that they sleep on.
    pub fn generation(&self) -> Generation<'_> {
        Generation(self.word(Word::Generation))
    }

    /// What makes the task's event descriptor readable.
    #[inline]
    pub fn armed(&self) -> Interest<'_> {
        Interest(self.word(Word::Armed))
    }

    /// Whether the engine has stopped polling this port.
    #[inline]
    pub fn resting(&self) -> Resting<'_> {
        Resting(self.word(Word::Resting))
    }

    /// The daemon's turns on a core that it shares.
    #[inline]
    pub fn turns(&self) -> Turns<'_> {
        Turns {
            last: self.word(Word::LastTurn),
            awaited: self.word(Word::TurnAwaited),
            task_core: self.word(Word::TaskCore),
        }
    }

    /// Says that the task's job has more ranks than cores, so that it waits only by yielding.
    pub fn set_oversubscribed(&self) {
        self.word(Word::Oversubscribed).store(1, Relaxed);
    }

    /// Whether the task has said that.
    pub fn is_oversubscribed(&self) -> bool {
        self.word(Word::Oversubscribed).load(Relaxed) != 0
    }

    /// Tells the engine what follows the requests that are in the port.
    #[inline]
    pub fn set_sequel(&self, sequel: Sequel) {
        self.word(Word::Sequel).store(sequel as u32, Relaxed);
    }

    /// What that has said since this was last asked.
    #[inline]
    pub fn take_sequel(&self) -> Sequel {
        let word = self.word(Word::Sequel);
        match word.load(Relaxed) {
            0 => Sequel::Wait,
            _ if word.swap(0, Relaxed) == Sequel::Burst as u32 => Sequel::Burst,
            _ => Sequel::Work,
        }
    }

    /// Tells the engine that the task is waiting for operations that get no reply, so their
    /// acknowledgements should not be delayed.
    pub fn request_ack(&self) {
        self.word(Word::RequestAck).store(1, Release);
    }

    /// Counts the commands with TASK_WAKEUP that have arrived.
    pub fn wakeups(&self) -> &AtomicU32 {
        self.word(Word::Wakeups)
    }

    /// Non-zero while the task blocks signals.
    pub fn signal_mask(&self) -> &AtomicU32 {
        self.word(Word::SignalMask)
    }

    /// How many handlers the task has registered for senders to name.
    pub fn handlers(&self) -> &AtomicU32 {
        self.word(Word::Handlers)
    }

    /// Empties the task queue. The engine does this when the task attaches.
    pub fn reset_task_queue(&self) {
        let header = self.0.span().split(TASK_QUEUE_HEADER_AT).1;
        let reset = queue::initialise(header, IN_PORT | TASK_QUEUE_AT as u64, TASK_QUEUE as u64);
        reset.expect("the header lies inside the port");
    }

    /// The FIFO that takes WTASKQ, CLOSE and TASK_END.
    pub fn task_queue(&self) -> Result<Queue<'_>, Fault> {
        let header = self.0.span().split(TASK_QUEUE_HEADER_AT).1;
        Queue::open(header, |addr, len| self.data(addr, len))
    }

    /// Takes the oldest handler call. Only one thread of the task may use this.
    pub fn take_invocation(&self) -> Option<Invocation> {
        let taken = self.word(Word::InvocationsTaken).load(Relaxed);
        if self.word(Word::InvocationsQueued).load(Acquire) == taken {
            return None;
        }
        let invocation = self.0.span().source().value(invocation_offset(taken));
        self.word(Word::InvocationsTaken)
            .store(taken.wrapping_add(1), Release);
        invocation
    }

    /// Whether another handler call can be queued.
    pub fn has_room_for_invocation(&self) -> bool {
        let queued = self.word(Word::InvocationsQueued).load(Relaxed);
        queued.wrapping_sub(self.word(Word::InvocationsTaken).load(Acquire)) < INVOCATIONS
    }

    /// Queues a handler call. A task that falsifies the counts garbles only its own calls.
    pub fn queue_invocation(&self, invocation: &Invocation) {
        let queued = self.word(Word::InvocationsQueued).load(Relaxed);
        self.0.span().put(invocation_offset(queued), invocation);
        self.word(Word::InvocationsQueued)
            .store(queued.wrapping_add(1), Release);
    }
}

fn invocation_offset(count: u32) -> usize {
    INVOCATIONS_AT + (count % INVOCATIONS) as usize * size_of::<Invocation>()
}

/// The task's private place in the rings.
#[derive(Debug, Default)]
pub struct TaskSide {
    requests: Cursor<REQUESTS_AT, SLOTS>,
    completions: Cursor<COMPLETIONS_AT, SLOTS>,
    withheld: Option<Serial>,
}

impl TaskSide {
    /// Hands described slots to the engine, all at once.
    #[inline]
    pub fn submit(&mut self, port: &Port, slots: &[Slot]) {
        let heard = u64::from(self.withheld.unwrap_or(self.completions.count()).0);
        let values = slots.iter().map(|slot| heard << 16 | u64::from(slot.0));
        self.requests.push(port.0.span(), values);
    }

    /// Says that the program has not been told of the last completion. Each request tells the
    /// engine how many completions its author had heard of, and that count now stands still.
    pub fn withhold(&mut self) {
        self.withheld
            .get_or_insert(self.completions.count() + u32::MAX);
    }

    /// Says that the program has been told.
    pub fn disclose(&mut self) {
        self.withheld = None;
    }

    /// The next operation that has ended.
    #[inline]
    pub fn completion(&mut self, port: &Port) -> Option<(Slot, Status)> {
        let value = self.completions.pop(port.0.span())?;
        Some((Slot((value >> 32) as u16), Fault::decode(value as i32)))
    }
}

/// The engine's private place in the rings.
#[derive(Debug, Default)]
pub struct EngineSide {
    requests: Cursor<REQUESTS_AT, SLOTS>,
    completions: Cursor<COMPLETIONS_AT, SLOTS>,
    heard: Serial,
}

impl EngineSide {
    /// The next slot that the task has handed over. It may be one that is already in use.
    #[inline]
    pub fn request(&mut self, port: &Port) -> Option<Slot> {
        let value = self.requests.pop(port.0.span())?;
        self.heard = Serial((value >> 16) as u32);
        Some(Slot((value % SLOTS as u64) as u16))
    }

    /// How many completions there have been.
    pub fn completed(&self) -> Serial {
        self.completions.count()
    }

    /// How many of them the author of the last request had heard of.
    pub fn heard(&self) -> Serial {
        self.heard
    }

    /// Whether a request or a call to hurry is waiting.
    #[inline]
    pub fn has_work(&self, port: &Port) -> bool {
        self.requests.peek(port.0.span()).is_some()
            || port.word(Word::RequestAck).load(Relaxed) != 0
    }

    /// Whether the task has called [`Port::request_ack`] since this was last asked.
    #[inline]
    pub fn take_request_ack(&mut self, port: &Port) -> bool {
        let request_ack = port.word(Word::RequestAck);
        request_ack.load(Relaxed) != 0 && request_ack.swap(0, Acquire) != 0
    }

    /// Gives a slot back.
    #[inline]
    pub fn complete(&mut self, port: &Port, slot: Slot, status: Status) {
        let value = u64::from(slot.0) << 32 | u64::from(Fault::encode(status).cast_unsigned());
        self.completions.push(port.0.span(), [value].into_iter());
    }
}
