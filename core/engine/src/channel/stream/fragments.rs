//! Carries a frame that is too large for the link: a long one whose stream has gone, or one that was
//! made before the path shrank.
//!
//! This is for a few megabytes at most, and seldom, so it is simple rather than fast:
//! the oldest frame only, a burst at a time, and after a loss from the first byte that is missing.

use mbcf_proto::body::Item;
use mbcf_proto::control::{Control, Fragment};
use mbcf_proto::frame::Envelope;
use mbcf_proto::link::Wire;
use mbcf_proto::stream::Header;
use mbcf_proto::{Fault, Reply, Request, Serial};
use mbcf_shm::Source;

use super::outbound_state::Fragmenter;
use crate::channel::{Channel, Heard};
use crate::context::Context;
use crate::stream::{check_plain, emit_plain};
use crate::transport::{Draft, StreamedFrame};

/// The fragments between acknowledgements: as many frames as a new channel may send.
const BURST: usize = 16;

/// Fragments cannot be refused as a record can, so they may pass the limit on reassembly by this.
const RESERVE: usize = 4 << 20;

impl Channel {
    pub(super) fn send_fragments(&mut self, cx: &mut Context, wire: &mut impl Wire) {
        let Some(outbound) = &mut self.outbound else {
            return;
        };
        let begun = outbound.fragmenter.take();
        let begun = begun.filter(|it| it.seq == self.sender.oldest());
        let Some(mut fragmenter) = begun.or_else(|| self.start_fragments(cx)) else {
            return;
        };
        let size = Draft::capacity(self.sender.frame_size()) - Fragment::OVERHEAD;
        let (start, total) = (fragmenter.acknowledged, fragmenter.bytes.len());
        let end = total.min(start + size * std::mem::take(&mut fragmenter.due));
        for offset in (start..end).step_by(size) {
            let fragment = Fragment {
                seq: fragmenter.seq,
                offset: offset as u32,
                ends_burst: offset + size >= end,
                bytes: &fragmenter.bytes[offset..end.min(offset + size)],
            };
            self.send_control(&Control::Fragment(fragment), cx, wire);
            cx.counters.fragments_sent += 1;
        }
        if let Some(outbound) = &mut self.outbound {
            outbound.fragmenter = Some(fragmenter);
        }
    }

    fn start_fragments(&mut self, cx: &mut Context) -> Option<Fragmenter> {
        let frame = self.sender.stranded()?;
        let envelope = Envelope {
            seq: frame.seq,
            done: frame.done,
            ack_now: true,
            ..self.envelope(cx)
        };
        let (fields, mut bytes) = ((&envelope, &frame.tasks), Vec::new());
        let data = frame
            .payload
            .map_or(Some(Source::default()), |it| cx.tasks.resolve(it));
        if let Some(data) = data {
            emit_plain(fields, frame.commands, data, &mut bytes);
        } else {
            let (draft, is_request) = without_data(&frame, cx)?;
            emit_plain(fields, draft.commands(), Source::default(), &mut bytes);
            draft.discard(&mut cx.pool);
            if is_request {
                self.unacked.interrupt(frame.payload?.number, cx);
            }
        }
        Some(Fragmenter {
            seq: envelope.seq,
            bytes,
            acknowledged: 0,
            due: BURST,
        })
    }

    pub(super) fn fragments_acknowledged(&mut self, seq: Serial, len: u32) -> Heard {
        let len = len as usize;
        let fragmenter = self.outbound.as_mut().and_then(|it| it.fragmenter.as_mut());
        let is_news = |it: &&mut Fragmenter| {
            it.seq == seq && (it.acknowledged + 1..it.bytes.len()).contains(&len)
        };
        let Some(fragmenter) = fragmenter.filter(|it| is_news(it) && len.is_multiple_of(4)) else {
            return Heard::Nothing;
        };
        (fragmenter.acknowledged, fragmenter.due) = (len, BURST);
        Heard::Progress
    }

    /// After a timeout, has one fragment sent again. Returns false if none is under way.
    pub(in crate::channel) fn probe_with_fragment(&mut self) -> bool {
        let fragmenter = self.outbound.as_mut().and_then(|it| it.fragmenter.as_mut());
        fragmenter.map(|fragmenter| fragmenter.due = 1).is_some()
    }

    pub(super) fn receive_fragment(&mut self, fragment: &Fragment<'_>, cx: &mut Context) -> Heard {
        let has_room = cx.reassembly < cx.limits.reassembly.saturating_add(RESERVE);
        if fragment.seq != self.receiver.next() || !has_room {
            self.receiver.ack_by(cx.now);
            return Heard::Nothing;
        }
        let inbound = self.inbound.get_or_insert_default();
        // What is left on the stream was read from memory before this frame was, and so would
        // show a later READ an earlier state.
        inbound.close(cx);
        let assembly = &mut inbound.assembly;
        if std::mem::replace(&mut assembly.seq, fragment.seq) != fragment.seq {
            assembly.bytes.clear();
        }
        assembly.owes_ack |= fragment.ends_burst;
        // Fragments are cut afresh for each burst, so one may overlap what is here.
        let known = assembly.bytes.len().checked_sub(fragment.offset as usize);
        let new = known.and_then(|known| fragment.bytes.get(known..));
        let new = new.unwrap_or_default();
        assembly.bytes.extend_from_slice(new);
        let heard = match Header::peek(&assembly.bytes) {
            Some(header) if !header.is_plausible() || header.seq() != fragment.seq => {
                Heard::Nonsense
            }
            Some(header) if assembly.bytes.len() >= header.total_len() => {
                let frame = &std::mem::take(assembly).bytes[..header.total_len()];
                match check_plain(&header, frame) {
                    true => self.serve_whole(frame, None, cx),
                    false => Heard::Nonsense,
                }
            }
            _ if !new.is_empty() && self.sender.is_idle() => Heard::Progress,
            _ => Heard::Nothing,
        };
        self.count_reassembly(cx);
        heard
    }
}

/// What stands in for a long frame whose data has gone, and whether that is a request. A part with
/// no data keeps the command's number, and has the target refuse the parts after it.
fn without_data(frame: &StreamedFrame<'_>, cx: &mut Context) -> Option<(Draft, bool)> {
    let command = Item::parse_head(frame.commands, frame.payload?.len())?;
    let mut draft = Draft::for_head(&mut cx.pool, &frame.tasks);
    match command {
        Item::Request(request, _) => {
            let empty = Request { size: 0, ..request };
            draft.add_request(&frame.tasks, &empty, Source::default());
        }
        Item::Reply(reply, _) => {
            let status = Some(Err(Fault::Interrupted));
            draft.add_reply(&Reply { status, ..reply }, Source::default());
        }
    }
    Some((draft, matches!(command, Item::Request(..))))
}
