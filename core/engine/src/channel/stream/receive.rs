//! Takes frames off the stream that a channel reads, each in its turn.
//!
//! The data of a long write or reply goes straight into its place if the command would be accepted.
//! Any other frame is read into a buffer and checked, and then served like one from the link.

use mbcf_proto::Endpoint;
use mbcf_proto::body::{Item, Tasks};
use mbcf_proto::frame::{Frame, Kind, Stamp};
use mbcf_proto::stream::{Header, MAX_DATA};
use mbcf_shm::{Digest, Span};

use super::inbound_state::{Landing, Receiving, State};
use crate::channel::{Channel, Heard};
use crate::context::Context;
use crate::serve::{Arrival, Consumer};
use crate::stream::{Broken, Reader};
use crate::task::TaskTable;

/// The bytes that are read before the link and the other peers get their turn.
const BUDGET: usize = MAX_DATA / 2;

/// A frame that cannot land is likely to be one of a run, of which one read takes this many bytes.
const RUN: usize = 64 * 1024;

/// How far one step got.
enum Step {
    /// It must wait for the stream, or for an earlier frame from the link.
    Blocked,
    Read,
    Served(Heard),
}

impl Step {
    fn after_reading(has_read: bool) -> Self {
        if has_read { Self::Read } else { Self::Blocked }
    }
}

impl Channel {
    /// Acts on what has come on the stream. Also returns whether more may be waiting.
    #[inline(never)]
    pub fn read_stream(&mut self, consumer: Consumer<'_>, cx: &mut Context) -> (Heard, bool) {
        let Some(mut inbound) = self.inbound.take() else {
            return (Heard::Nothing, false);
        };
        let mut outcome = (Heard::Nothing, false);
        if let State::Open(receiving) = &mut inbound.state {
            let read = self.read_frames(receiving, &mut outcome.0, consumer, cx);
            let received = std::mem::take(&mut receiving.reader.received);
            cx.counters.stream_bytes_received += received as u64;
            if received > 0 && outcome.0 == Heard::Nothing && self.sender.is_idle() {
                outcome.0 = Heard::Progress;
            }
            match read {
                Ok(has_more) => outcome.1 = has_more,
                Err(Broken) => inbound.close(cx),
            }
        }
        self.inbound = Some(inbound);
        outcome
    }

    fn read_frames(
        &mut self,
        receiving: &mut Receiving,
        heard: &mut Heard,
        consumer: Consumer<'_>,
        cx: &mut Context,
    ) -> Result<bool, Broken> {
        while receiving.reader.received < BUDGET && *heard != Heard::Nonsense {
            let step = match receiving.landing {
                Some(_) => self.land(receiving, cx)?,
                None => self.read_frame(receiving, consumer, cx)?,
            };
            match step {
                Step::Blocked => return Ok(false),
                Step::Read | Step::Served(Heard::Nothing) => {}
                Step::Served(news) => *heard = news,
            }
        }
        Ok(true)
    }

    fn read_frame(
        &mut self,
        receiving: &mut Receiving,
        consumer: Consumer<'_>,
        cx: &mut Context,
    ) -> Result<Step, Broken> {
        let reader = &mut receiving.reader;
        let buffered = reader.buffered().len();
        let wanted = match Header::peek(reader.buffered()) {
            None => cx
                .streams
                .most_copied()
                .max(receiving.last_buffered)
                .max(Header::LEN),
            Some(header) if !header.is_plausible() => return Err(damaged(cx)),
            Some(header) if header.seq().is_after(self.receiver.next()) => {
                return Ok(Step::Blocked);
            }
            Some(header) if buffered >= header.total_len() => {
                let frame = reader.take_frame(&header).ok_or_else(|| damaged(cx))?;
                return Ok(Step::Served(self.serve_whole(frame, consumer, cx)));
            }
            Some(header) if buffered < header.data_offset() => header.data_offset(),
            Some(header) => {
                receiving.landing = self.start_landing(&header, reader, cx);
                if receiving.landing.is_some() {
                    reader.consume(header.data_offset());
                    receiving.last_buffered = 0;
                    return Ok(Step::Read);
                }
                receiving.last_buffered = header.total_len().max(RUN);
                receiving.last_buffered
            }
        };
        reader
            .fill(wanted, &mut cx.streams)
            .map(Step::after_reading)
    }

    /// Acts on a whole frame in a stream's form, which has been checked.
    pub(super) fn serve_whole(
        &mut self,
        bytes: &[u8],
        consumer: Consumer<'_>,
        cx: &mut Context,
    ) -> Heard {
        let Some(header) = Header::peek(bytes).filter(|it| self.is_from_peer(&it.tasks())) else {
            return Heard::Nonsense;
        };
        let body = &bytes[Header::LEN..];
        self.receive(&frame(&header, body), &Kind::Sequenced, consumer, cx)
    }

    fn is_from_peer(&self, tasks: &Tasks) -> bool {
        Endpoint::of(self.peer.node, tasks.source) == self.peer
    }

    fn start_landing(&mut self, header: &Header, reader: &Reader, cx: &Context) -> Option<Landing> {
        let (head, len) = (
            &reader.buffered()[..header.data_offset()],
            header.data_len(),
        );
        let is_fit = !reader.is_sealed()
            && header.seq() == self.receiver.next()
            && len > 0
            && len.is_multiple_of(4)
            && self.is_from_peer(&header.tasks())
            && !self.is_backlogged()
            && header.has_crc_of(head);
        let command = Item::parse_head(&head[Header::LEN..], len).filter(|_| is_fit)?;
        if let Item::Request(request, _) = &command
            && self
                .objection(&self.arrival(&header.tasks(), request), cx)
                .is_some()
        {
            return None;
        }
        self.place(header, &command, &cx.tasks)?;
        if let Item::Request(..) = command {
            self.responder.note_landing();
        }
        Some(Landing {
            header: *header,
            command,
            landed: 0,
            digest: reader.new_digest(),
        })
    }

    fn arrival<'a>(&self, tasks: &'a Tasks, request: &'a mbcf_proto::Request) -> Arrival<'a> {
        Arrival {
            node: self.peer.node,
            tasks,
            request,
            data: Default::default(),
            consumer: None,
        }
    }

    /// Where a command's data belongs. It is asked before each read, so revoking interrupts.
    fn place<'t>(
        &self,
        header: &Header,
        command: &Item<'_>,
        tasks: &'t TaskTable,
    ) -> Option<Span<'t>> {
        match command {
            Item::Request(request, _) => {
                let arrival = &header.tasks();
                self.responder.place(tasks, &self.arrival(arrival, request))
            }
            Item::Reply(reply, _) => self.unacked.place(reply, header.data_len(), tasks),
        }
    }

    fn land(&mut self, receiving: &mut Receiving, cx: &mut Context) -> Result<Step, Broken> {
        let Some(landing) = &mut receiving.landing else {
            return Ok(Step::Read);
        };
        let (header, command) = (landing.header, landing.command);
        let place = self.place(&header, &command, &cx.tasks);
        let place = place.filter(|_| header.seq() == self.receiver.next());
        let rest = place.ok_or(Broken)?.split(landing.landed).1;
        let reader = &mut receiving.reader;
        if !rest.is_empty() {
            let len = reader.fill_place(rest, &header, &mut cx.streams)?;
            if let Some(digest) = &mut landing.digest {
                digest.add(rest.split(len).0.source());
            }
            landing.landed += len;
            if len < rest.len() {
                return Ok(Step::after_reading(len > 0));
            }
        }
        let check = landing.digest.as_ref().map(Digest::finish);
        if check.is_some_and(|check| check != header.check()) {
            return Err(damaged(cx));
        }
        receiving.landing = None;
        let heard = self.receive_landed(&frame(&header, &[]), &command, header.data_len(), cx);
        Ok(Step::Served(heard))
    }
}

fn frame<'a>(header: &Header, body: &'a [u8]) -> Frame<'a> {
    Frame {
        envelope: header.envelope(),
        tasks: header.tasks(),
        body,
        stamp: Stamp::default(),
    }
}

#[cold]
fn damaged(cx: &mut Context) -> Broken {
    cx.counters.stream_frames_damaged += 1;
    Broken
}
