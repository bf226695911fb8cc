//! The side of an endpoint that runs handlers.
//!
//! It never waits. A short reply is sent whether or not its link has credit, which is bounded as a
//! client has only so many calls. A long one stays with its source until it is asked for.

use std::io::{Cursor, ErrorKind, Read};
use std::mem::take;
use std::sync::Arc;

use mbcf_mailbox::{LinkId, Mailbox};
use mbcf_user::{Handle, Task};
use rustc_hash::FxHashMap;
use zerocopy::IntoBytes;

use crate::handler::{AnyReceiver, Handler, guarded};
use crate::queue::Queue;
use crate::responder::{Answer, Deferred};
use crate::wire::{Call, HandlerId, Head, Kind, PIECE, REPLY_WINDOW, Violation};
use crate::{MAX_WHOLE, Reason, Request, Responder};

/// More than can wait for a client that keeps to its number of calls: a window of long replies, and
/// a short one for each call, come to 768 KiB.
const MAX_BACKLOG: usize = 2 << 20;

/// A request that has not ended.
enum Arriving {
    Gathered(HandlerId, Vec<u8>),
    Streamed(Box<dyn AnyReceiver>),
}

/// A reply that has not ended.
struct Leaving {
    source: Box<dyn Read>,
    credit: usize,
}

pub(crate) struct Server {
    pub handlers: FxHashMap<HandlerId, Handler>,
    /// A call of one piece each way is in none of these tables, unless it is answered later.
    arriving: FxHashMap<Call, Arriving>,
    leaving: FxHashMap<Call, Leaving>,
    deferred: FxHashMap<Call, Arc<Deferred>>,
    pub answers: Arc<Queue<Answer>>,
    scratch: Vec<u8>,
}

impl Server {
    pub fn new(task: &Task) -> Self {
        Self {
            handlers: FxHashMap::default(),
            arriving: FxHashMap::default(),
            leaving: FxHashMap::default(),
            deferred: FxHashMap::default(),
            answers: Arc::new(Queue::new(task)),
            scratch: Vec::new(),
        }
    }

    /// Acts on a client's record.
    #[inline]
    pub fn receive(
        &mut self,
        mailbox: &mut Mailbox,
        link: LinkId,
        peer: Handle,
        head: Head,
        bytes: &[u8],
    ) -> Result<(), Violation> {
        if mailbox.backlog(link) > MAX_BACKLOG {
            return Err(Violation);
        }
        let (call, caller) = ((link, head.slot), (peer.node(), peer.task()));
        let outcome = match head.kind {
            Kind::Request if self.deferred.contains_key(&call) => return Err(Violation),
            Kind::Request => self.begin(mailbox, call, head, Request { bytes, caller }),
            Kind::Piece => match self.arriving.remove(&call) {
                Some(so_far) => self.add(mailbox, call, so_far, head, Request { bytes, caller }),
                None => Ok(()),
            },
            Kind::Credit => {
                if let Some(reply) = self.leaving.get_mut(&call) {
                    reply.credit = REPLY_WINDOW.min(reply.credit + head.value.get() as usize);
                }
                Ok(())
            }
            Kind::Cancel => self.cancel(call),
            Kind::NoHandler | Kind::TooLarge | Kind::Refused => return Err(Violation),
        };
        if let Err(reason) = outcome {
            refuse(mailbox, call, &reason);
        }
        Ok(())
    }

    #[inline]
    fn begin(
        &mut self,
        mailbox: &mut Mailbox,
        call: Call,
        head: Head,
        piece: Request<'_>,
    ) -> Result<(), Reason> {
        let id = HandlerId(head.value.get());
        let so_far = match self.handlers.get_mut(&id).ok_or(Reason::NoHandler)? {
            Handler::Streaming(make) => Arriving::Streamed(guarded(|| Ok(make()))?),
            _ if head.last => return self.run(mailbox, call, id, piece),
            _ => Arriving::Gathered(id, Vec::new()),
        };
        self.add(mailbox, call, so_far, head, piece)
    }

    fn add(
        &mut self,
        mailbox: &mut Mailbox,
        call: Call,
        mut so_far: Arriving,
        head: Head,
        piece: Request<'_>,
    ) -> Result<(), Reason> {
        match &mut so_far {
            _ if piece.is_empty() => {}
            Arriving::Gathered(_, bytes) if bytes.len() + piece.len() > MAX_WHOLE => {
                return Err(Reason::TooLarge);
            }
            Arriving::Gathered(_, bytes) => bytes.extend_from_slice(&piece),
            Arriving::Streamed(receiver) => guarded(|| receiver.piece(piece))?,
        }
        match so_far {
            so_far if !head.last => _ = self.arriving.insert(call, so_far),
            Arriving::Gathered(id, ref bytes) => {
                let caller = piece.caller;
                self.run(mailbox, call, id, Request { bytes, caller })?;
            }
            Arriving::Streamed(receiver) => self.reply_from(call, guarded(|| receiver.reply())?),
        }
        Ok(())
    }

    #[inline]
    fn run(
        &mut self,
        mailbox: &mut Mailbox,
        call: Call,
        id: HandlerId,
        request: Request<'_>,
    ) -> Result<(), Reason> {
        match self.handlers.get_mut(&id) {
            Some(Handler::Whole(handler)) => {
                self.scratch.clear();
                guarded(|| handler(request, &mut self.scratch))?;
                self.reply_from_scratch(mailbox, call);
            }
            Some(Handler::Deferred(handler)) => {
                let responder = Responder::new(call, request.caller, self.answers.clone());
                self.deferred.insert(call, responder.deferred.clone());
                // A panic drops the responder, which refuses the call, unless that has been kept.
                _ = guarded(|| {
                    handler(request, responder);
                    Ok(())
                });
            }
            _ => return Err(Reason::NoHandler),
        }
        Ok(())
    }

    #[inline]
    fn reply_from_scratch(&mut self, mailbox: &mut Mailbox, (link, slot): Call) {
        if self.scratch.len() <= PIECE {
            let head = Head::new(Kind::Piece, slot, true, 0);
            mailbox.send(link, head.as_bytes(), &self.scratch);
        } else {
            let source = Cursor::new(take(&mut self.scratch));
            self.reply_from((link, slot), Box::new(source));
        }
    }

    /// Sends a responder's answer, unless its call has ended meanwhile.
    fn answer(&mut self, mailbox: &mut Mailbox, answer: Answer) {
        let call = answer.deferred.call;
        let open = self.deferred.get(&call);
        if !open.is_some_and(|open| Arc::ptr_eq(open, &answer.deferred)) {
            return;
        }
        self.deferred.remove(&call);
        match answer.outcome {
            Ok(reply) => {
                self.scratch = reply;
                self.reply_from_scratch(mailbox, call);
            }
            Err(reason) => refuse(mailbox, call, &reason),
        }
    }

    fn reply_from(&mut self, call: Call, source: Box<dyn Read>) {
        let credit = REPLY_WINDOW;
        self.leaving.insert(call, Leaving { source, credit });
    }

    fn cancel(&mut self, call: Call) -> Result<(), Reason> {
        let must_end = self.deferred.get(&call).is_some_and(|it| it.cancel());
        let deferred = must_end.then(|| self.deferred.remove(&call));
        match (
            self.arriving.remove(&call),
            self.leaving.remove(&call),
            deferred,
        ) {
            (None, None, None) => Ok(()),
            _ => Err(Reason::Refused(String::new())),
        }
    }

    /// Sends what responders have given, and pieces of the long replies in turn as far as credit goes.
    #[inline]
    pub fn feed(&mut self, mailbox: &mut Mailbox) {
        for answer in self.answers.take() {
            self.answer(mailbox, answer);
        }
        let mut has_sent = !self.leaving.is_empty();
        while take(&mut has_sent) {
            self.scratch.resize(PIECE, 0);
            self.leaving.retain(|&call, reply| {
                if reply.credit < PIECE || !mailbox.has_room(call.0) {
                    return true;
                }
                has_sent = true;
                reply.send_piece(mailbox, call, &mut self.scratch)
            });
        }
    }

    /// Drops the calls of a link that has ended.
    pub fn forget(&mut self, link: LinkId) {
        self.arriving.retain(|call, _| call.0 != link);
        self.leaving.retain(|call, _| call.0 != link);
        for (_, deferred) in self.deferred.extract_if(|call, _| call.0 == link) {
            deferred.cancel();
        }
    }

    /// Tells the responders that are left that their answers would go nowhere.
    pub fn close(&mut self) {
        self.answers.close();
        for deferred in self.deferred.values() {
            deferred.cancel();
        }
    }
}

impl Leaving {
    /// Returns whether there is more.
    fn send_piece(&mut self, mailbox: &mut Mailbox, call: Call, room: &mut [u8]) -> bool {
        let read = || loop {
            match self.source.read(room) {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                outcome => return Ok(outcome?.min(room.len())),
            }
        };
        match guarded(read) {
            Ok(len) => {
                let head = Head::new(Kind::Piece, call.1, len == 0, 0);
                mailbox.send(call.0, head.as_bytes(), &room[..len]);
                self.credit -= len;
                len != 0
            }
            Err(reason) => {
                refuse(mailbox, call, &reason);
                false
            }
        }
    }
}

#[cold]
fn refuse(mailbox: &mut Mailbox, (link, slot): Call, reason: &Reason) {
    let (kind, text) = Kind::of(reason);
    let head = Head::new(kind, slot, true, 0);
    mailbox.send(link, head.as_bytes(), text.as_bytes());
}
