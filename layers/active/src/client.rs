//! The side of an endpoint that makes calls.

use std::collections::VecDeque;
use std::io::Read;

use mbcf_mailbox::{End, LinkId, Mailbox, Serial};
use mbcf_user::Handle;
use rustc_hash::FxHashMap;
use slab::Slab;
use zerocopy::IntoBytes;

use crate::wire::{Head, Kind, PIECE, REPLY_WINDOW, Slot, Violation};
use crate::{MAX_CALLS, Reason, Result, Target};

/// A call, until its owner lets go of it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct CallId(usize);

/// What becomes of a reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    /// It is taken as fast as it comes, so its slot frees itself.
    Whole,
    /// It is taken as fast as the program reads it.
    Stream,
    Unwanted,
}

/// How a call ended: with its reply, or with a reason and whether the handler may have run.
type Ending = Result<(), (Reason, bool)>;

struct Call {
    link: LinkId,
    slot: Slot,
    mode: Mode,
    /// `None` while it is open.
    ending: Option<Ending>,
    first: Serial,
    reply: VecDeque<u8>,
    /// The bytes of the reply that have been taken and not yet given back as credit.
    taken: usize,
}

/// The open calls to one endpoint.
struct Connection {
    link: LinkId,
    calls: [Option<CallId>; MAX_CALLS],
    /// A bit for each slot that is in use.
    used: u64,
}

#[derive(Default)]
pub(crate) struct Client {
    /// By address. Each link that the endpoint has made is here until it ends.
    connections: FxHashMap<Handle, Connection>,
    calls: Slab<Call>,
}

impl Client {
    /// Sends the first piece of a request: up to [`PIECE`] of its bytes. `None` if it must wait for a
    /// slot or for credit.
    #[inline]
    pub fn begin(
        &mut self,
        mailbox: &mut Mailbox,
        target: Target,
        mode: Mode,
        request: &[u8],
    ) -> Option<CallId> {
        let entry = self.connections.entry(target.address);
        let connection = entry.or_insert_with(|| Connection {
            link: mailbox.connect(target.address),
            calls: [None; MAX_CALLS],
            used: 0,
        });
        let (link, slot) = (connection.link, Slot(connection.used.trailing_ones() as u8));
        if slot.index() == MAX_CALLS || !mailbox.has_room(link) {
            return None;
        }
        let (piece, last) = first_piece(request, mode == Mode::Whole);
        let head = Head::new(Kind::Request, slot, last, target.handler.0);
        let id = CallId(self.calls.insert(Call {
            link,
            slot,
            mode,
            ending: None,
            first: mailbox.send(link, head.as_bytes(), piece),
            reply: VecDeque::new(),
            taken: 0,
        }));
        connection.used |= 1 << slot.0;
        connection.calls[slot.index()] = Some(id);
        Some(id)
    }

    /// Whether streams hold every slot, so that only the program can free one.
    pub fn is_held_by_streams(&self, target: Target) -> bool {
        let is_stream = |id: CallId| self.calls[id.0].mode == Mode::Stream;
        let connection = self.connections.get(&target.address);
        connection.is_some_and(|it| it.calls.iter().all(|call| call.is_some_and(is_stream)))
    }

    /// Sends a later piece of a request, from the start of `rest`. `None` if it must wait for credit.
    pub fn add(
        &self,
        mailbox: &mut Mailbox,
        id: CallId,
        rest: &[u8],
        is_all: bool,
    ) -> Option<Result<()>> {
        let call = &self.calls[id.0];
        if let Some(outcome) = call.outcome() {
            return Some(outcome);
        }
        mailbox.has_room(call.link).then(|| {
            let (piece, last) = first_piece(rest, is_all);
            let head = Head::new(Kind::Piece, call.slot, last, 0);
            mailbox.send(call.link, head.as_bytes(), piece);
            Ok(())
        })
    }

    #[inline]
    pub fn has_ended(&self, id: CallId) -> bool {
        self.calls[id.0].ending.is_some()
    }

    /// The whole reply. `None` if it has not ended.
    #[inline]
    pub fn take(&mut self, id: CallId) -> Option<Result<Vec<u8>>> {
        let call = &mut self.calls[id.0];
        let outcome = call.outcome()?;
        Some(outcome.map(|()| std::mem::take(&mut call.reply).into()))
    }

    /// Some of the reply. `None` if it must be waited for.
    pub fn read(
        &mut self,
        mailbox: &mut Mailbox,
        id: CallId,
        into: &mut [u8],
    ) -> Option<Result<usize>> {
        let call = &mut self.calls[id.0];
        if call.reply.is_empty() && !into.is_empty() {
            return Some(call.outcome()?.map(|()| 0));
        }
        let len = call.reply.read(into).unwrap_or(0);
        call.give_credit(mailbox, len);
        Some(Ok(len))
    }

    /// The owner has let go. An open call keeps its slot until the server's last word.
    #[inline]
    pub fn release(&mut self, mailbox: &mut Mailbox, id: CallId) {
        let call = &mut self.calls[id.0];
        if call.ending.is_none() {
            (call.mode, call.reply) = (Mode::Unwanted, VecDeque::new());
            let head = Head::new(Kind::Cancel, call.slot, true, 0);
            mailbox.send(call.link, head.as_bytes(), &[]);
        } else {
            self.calls.remove(id.0);
        }
    }

    /// Acts on a server's record.
    #[inline]
    pub fn receive(
        &mut self,
        mailbox: &mut Mailbox,
        server: Handle,
        head: Head,
        bytes: &[u8],
    ) -> Result<(), Violation> {
        let connection = self.connections.get_mut(&server).ok_or(Violation)?;
        let id = connection.calls[head.slot.index()].ok_or(Violation)?;
        let call = &mut self.calls[id.0];
        let ending = if head.kind == Kind::Piece {
            call.add_to_reply(bytes)?;
            if !head.last {
                if call.mode == Mode::Whole {
                    call.give_credit(mailbox, bytes.len());
                }
                return Ok(());
            }
            Ok(())
        } else {
            let reason = head.kind.reason(bytes).ok_or(Violation)?;
            let may_have_run = head.kind == Kind::Refused;
            Err((reason, may_have_run))
        };
        connection.used &= !(1 << head.slot.0);
        connection.calls[head.slot.index()] = None;
        self.end(id, ending);
        Ok(())
    }

    /// Returns the open calls of a link that has ended. The next call makes a new one.
    pub fn forget(&mut self, server: Handle, end: Option<End>) {
        let Some(connection) = self.connections.remove(&server) else {
            return;
        };
        for id in connection.calls.into_iter().flatten() {
            let reason = end.map_or(Reason::Reset, |end| Reason::of(end.cause));
            let may_have_run = end.is_none_or(|end| self.calls[id.0].first < end.unseen);
            self.end(id, Err((reason, may_have_run)));
        }
    }

    #[inline]
    fn end(&mut self, id: CallId, ending: Ending) {
        match &mut self.calls[id.0] {
            call if call.mode == Mode::Unwanted => _ = self.calls.remove(id.0),
            call => call.ending = Some(ending),
        }
    }
}

impl Call {
    #[inline]
    fn outcome(&self) -> Option<Result<()>> {
        match self.ending.as_ref()? {
            Ok(()) => Some(Ok(())),
            Err((reason, may_have_run)) => Some(Err(reason.clone().returned(*may_have_run))),
        }
    }

    #[inline]
    fn add_to_reply(&mut self, bytes: &[u8]) -> Result<(), Violation> {
        match self.mode {
            Mode::Stream if self.reply.len() + bytes.len() > REPLY_WINDOW => return Err(Violation),
            Mode::Stream | Mode::Whole => self.reply.extend(bytes),
            Mode::Unwanted => {}
        }
        Ok(())
    }

    fn give_credit(&mut self, mailbox: &mut Mailbox, taken: usize) {
        self.taken += taken;
        if self.taken >= REPLY_WINDOW / 4 && self.ending.is_none() {
            let credit = std::mem::take(&mut self.taken) as u32;
            let head = Head::new(Kind::Credit, self.slot, false, credit);
            mailbox.send(self.link, head.as_bytes(), &[]);
        }
    }
}

/// What one record takes of `rest`, and whether that ends the request, if `rest` is all of it.
#[inline]
fn first_piece(rest: &[u8], is_all: bool) -> (&[u8], bool) {
    let piece = &rest[..rest.len().min(PIECE)];
    (piece, is_all && piece.len() == rest.len())
}
