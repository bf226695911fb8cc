//! The receiver's half of a message that does not come in one record.

use rustc_hash::FxHashMap;

use super::route::Route;
use crate::context::Context;
use crate::exports::Export;
use crate::queues::Matched;
use crate::record::{Grant, Kind, Reader, Record, Serial, Target};
use crate::{EAGER_LIMIT, Error, Message};

/// What the sender is doing with a message.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// It waits for a grant, though it may send records without one.
    Offered,
    /// Records are on their way, or a write and the record behind it.
    Coming,
    /// It has sent it all, and no receive has matched.
    Arrived,
}

struct Transfer<T> {
    id: Serial,
    /// It goes before the buffer that it exports.
    export: Option<Export>,
    matched: Option<Matched<T>>,
    /// What has come before a receive matched.
    held: Vec<u8>,
    stage: Stage,
    len: usize,
    /// The bytes that have come through the FIFO.
    streamed: usize,
    owes_confirmation: bool,
}

pub(crate) struct Inbound<T> {
    transfers: FxHashMap<Serial, Transfer<T>>,
}

impl<T> Default for Inbound<T> {
    fn default() -> Self {
        let transfers = FxHashMap::default();
        Self { transfers }
    }
}

impl<T> Inbound<T> {
    /// Whether a receive waits for the peer's bytes.
    pub fn is_awaited(&self) -> bool {
        self.transfers.values().any(|it| it.matched.is_some())
    }

    /// Takes in the label of a message, which came in a record of this `kind`.
    pub fn start(&mut self, id: Serial, kind: Kind, message: &Message, export: Option<Export>) {
        let transfer = Transfer {
            id,
            export,
            matched: None,
            held: Vec::new(),
            stage: match kind {
                Kind::Offer => Stage::Offered,
                _ => Stage::Coming,
            },
            len: message.len,
            streamed: 0,
            owes_confirmation: message.envelope.confirmed,
        };
        self.transfers.insert(id, transfer);
    }

    /// Whether the message can still be received. Once its sender has failed, few can.
    pub fn has(&self, id: Serial) -> bool {
        self.transfers.contains_key(&id)
    }

    /// Gives a message that this [`has`](Inbound::has) its receive.
    pub fn assign(&mut self, route: &mut Route, cx: &mut Context<T>, id: Serial, to: Matched<T>) {
        let transfer = self.transfers.get_mut(&id).expect("it has the message");
        let held = std::mem::take(&mut transfer.held);
        to.buffer.write(0, held[..].into());
        cx.release(held.len());
        let is_worth_exporting = to.wanted() > EAGER_LIMIT && transfer.streamed == 0;
        transfer.matched = Some(to);
        let is_done = match transfer.stage {
            Stage::Offered => transfer.grant(route, cx, is_worth_exporting),
            Stage::Coming => false,
            Stage::Arrived => true,
        };
        if is_done {
            self.finish(route, cx, id);
        }
    }

    /// Takes in a message's next bytes. More can come than its receive has wanted.
    pub fn take_data(
        &mut self,
        route: &mut Route,
        cx: &mut Context<T>,
        id: Serial,
        data: Reader<'_>,
    ) -> Result<(), Error> {
        let Some(transfer) = self.transfers.get_mut(&id) else {
            return Ok(());
        };
        let offset = transfer.streamed;
        if data.len() > transfer.len - offset {
            return Err(Error::Protocol);
        }
        transfer.streamed += data.len();
        if let Some(matched) = &transfer.matched {
            data.copy_to(&matched.buffer, offset);
            if transfer.streamed >= matched.wanted() {
                self.finish(route, cx, id);
            }
            return Ok(());
        }
        // The length is the peer's word, so memory is set aside only for a short message.
        (transfer.held).reserve(transfer.len.min(EAGER_LIMIT).saturating_sub(offset));
        data.append_to(&mut transfer.held);
        cx.hold(data.len());
        if transfer.streamed == transfer.len {
            transfer.stage = Stage::Arrived;
            transfer.confirm(route, cx);
        }
        Ok(())
    }

    /// Takes in the record behind a message's write. If that was refused, the message is granted
    /// again, to come through the FIFO.
    pub fn take_wrote(&mut self, route: &mut Route, cx: &mut Context<T>, id: Serial) {
        let Some(transfer) = self.transfers.get_mut(&id) else {
            return;
        };
        let export = transfer.export.take();
        let is_written = export.as_ref().is_some_and(|it| cx.exports.is_written(it));
        cx.exports.close(export);
        transfer.stage = Stage::Offered;
        if is_written || transfer.grant(route, cx, false) {
            self.finish(route, cx, id);
        }
    }

    fn finish(&mut self, route: &mut Route, cx: &mut Context<T>, id: Serial) {
        if let Some(mut transfer) = self.transfers.remove(&id) {
            transfer.confirm(route, cx);
            transfer.end(cx, Ok(()));
        }
    }

    /// Fails every transfer that still needs the peer, oldest first.
    pub fn abandon(&mut self, cx: &mut Context<T>, error: &Error) {
        let unfinished = (self.transfers).extract_if(|_, it| it.stage != Stage::Arrived);
        let mut unfinished: Vec<_> = unfinished.collect();
        unfinished.sort_unstable_by_key(|(id, _)| *id);
        for (_, transfer) in unfinished {
            transfer.end(cx, Err(error.clone()));
        }
    }
}

impl<T> Transfer<T> {
    /// Asks for the message, if it has a receive: to be written, if that may and can be `in_place`.
    /// Returns whether the receive has all that it wants.
    fn grant(&mut self, route: &mut Route, cx: &mut Context<T>, in_place: bool) -> bool {
        let Some(matched) = &self.matched else {
            return false;
        };
        let opened = in_place.then(|| cx.exports.open(&cx.tx.task, &matched.buffer));
        let (export, target) = opened.flatten().unzip();
        let target = target.unwrap_or(Target {
            len: matched.wanted() as u64,
            addr: 0,
            flag: 0,
        });
        (self.export, self.stage) = (export, Stage::Coming);
        // Even a sender of whom nothing more is wanted must be told so.
        let grant = Grant {
            message: self.id,
            target,
        };
        route.send(cx, Record::new(Kind::Grant, &grant));
        self.streamed >= matched.wanted()
    }

    fn confirm(&mut self, route: &mut Route, cx: &mut Context<T>) {
        if std::mem::take(&mut self.owes_confirmation) {
            route.send(cx, Record::new(Kind::Confirm, &self.id));
        }
    }

    fn end(self, cx: &mut Context<T>, outcome: Result<(), Error>) {
        cx.exports.close(self.export);
        cx.release(self.held.len());
        if let Some(matched) = self.matched {
            matched.finish(cx, outcome);
        }
    }
}
