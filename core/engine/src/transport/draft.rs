//! A frame that commands are being added to.

use mbcf_proto::body::{Body, EMPTY, Item, Tasks};
use mbcf_proto::frame::{self, BODY, Envelope, TRAILER};
use mbcf_proto::{Reply, Request};
use mbcf_shm::Source;

use super::Pool;

/// A frame of this size holds any command without its data.
const HEAD_FRAME: usize = 256;

/// The data is copied in, so a repeat of the frame carries the same bytes whatever has happened
/// to the memory since, and the CRC is never taken over bytes that are changing.
#[derive(Debug)]
pub(crate) struct Draft {
    buffer: Box<[u8]>,
    end: usize,
    /// Where the commands must end to leave room for the trailer.
    limit: u32,
    size: u32,
    /// The tasks of the last request.
    tasks: Tasks,
}

impl Draft {
    /// The bytes of commands that a frame of `size` bytes holds.
    #[inline]
    pub const fn capacity(size: usize) -> usize {
        size - BODY - TRAILER
    }

    #[inline]
    pub fn new(pool: &mut Pool, size: usize, tasks: &Tasks) -> Self {
        let mut buffer = pool.take(size);
        frame::begin(&mut buffer, tasks);
        Self {
            buffer,
            end: BODY,
            limit: (size - TRAILER) as u32,
            size: size as u32,
            tasks: *tasks,
        }
    }

    /// One for a single command without its data.
    pub fn for_head(pool: &mut Pool, tasks: &Tasks) -> Self {
        Self::new(pool, HEAD_FRAME, tasks)
    }

    /// Makes a new frame a long one: it has this command, whose `len` bytes of data lie elsewhere,
    /// and takes no other.
    pub fn add_head(&mut self, command: &Item<'_>, len: usize) {
        self.end = command.emit_head(len, &mut self.buffer);
        self.limit = self.end as u32;
    }

    pub fn first_tasks(&self) -> Tasks {
        frame::first_tasks(&self.buffer)
    }

    pub fn commands(&self) -> &[u8] {
        &self.buffer[BODY..self.end]
    }

    pub fn body(&self) -> Body<'_> {
        Body::new(self.first_tasks(), self.commands())
    }

    /// The bytes left for a request between `tasks`, or for a reply if there are none.
    #[inline]
    pub fn room(&self, tasks: Option<&Tasks>) -> usize {
        let switch = tasks.is_some_and(|tasks| *tasks != self.tasks);
        (self.limit as usize - self.end).saturating_sub(usize::from(switch) * Tasks::SWITCH_LEN)
    }

    #[inline]
    pub fn add_request(&mut self, tasks: &Tasks, request: &Request, data: Source<'_>) {
        data.read(self.add_unfilled(tasks, request));
    }

    /// Adds a request, and returns the room for its data.
    #[inline(always)]
    pub fn add_unfilled(&mut self, tasks: &Tasks, request: &Request) -> &mut [u8] {
        if *tasks != self.tasks {
            self.end = tasks.emit_switch(&mut self.buffer, self.end);
            self.tasks = *tasks;
        }
        let (room, end) = request.emit(&mut self.buffer, self.end);
        self.end = end;
        room
    }

    /// Makes a new frame one that holds no commands and takes none.
    pub fn leave_empty(&mut self) {
        self.end = BODY + EMPTY.len();
        self.limit = self.end as u32;
        self.buffer[BODY..self.end].copy_from_slice(&EMPTY);
    }

    #[inline]
    pub fn add_reply(&mut self, reply: &Reply, data: Source<'_>) {
        let (room, end) = reply.emit(data.len(), &mut self.buffer, self.end);
        data.read(room);
        self.end = end;
    }

    /// Its size as it stands.
    pub fn len(&self) -> usize {
        self.end + TRAILER
    }

    /// The size that it may grow to.
    #[inline]
    pub fn size(&self) -> usize {
        self.size as usize
    }

    /// The frame, which lacks only its CRC or seal.
    #[inline]
    pub fn enclose(&mut self, envelope: &Envelope) -> &mut [u8] {
        let len = frame::enclose(&mut self.buffer, self.end, envelope);
        &mut self.buffer[..len]
    }

    #[inline]
    pub fn discard(self, pool: &mut Pool) {
        pool.give(self.buffer);
    }
}
