//! Our requests to one peer: posted receives whose buffers it may write without asking.

use super::route::Route;
use crate::Buffer;
use crate::context::Context;
use crate::exports::{Export, Exports};
use crate::queues::Key;
use crate::record::{Kind, Record, Request, Serial};
use crate::selector::Tags;

/// How many one peer has at a time. It looks through them for every message that it sends, so
/// this is only twice what matching scans before it uses an index.
const MOST: usize = 16;

/// The most receives that send no request after one that was wasted. A program whose requests
/// never pay then spends under 2% of what they cost.
const LONGEST_BACKOFF: u32 = 64;

struct Sent {
    serial: Serial,
    receive: Key,
    export: Export,
}

#[derive(Default)]
pub(crate) struct Requests {
    sent: Vec<Sent>,
    /// They have been revoked, and are kept only until every write that had begun has its label.
    is_recalled: bool,
    /// How many receives are still to go without a request, and how many will next time.
    skips: u32,
    backoff: u32,
}

impl Requests {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.sent.is_empty()
    }

    #[inline]
    pub fn is_recalled(&self) -> bool {
        self.is_recalled
    }

    pub fn has(&self, receive: Key) -> bool {
        self.sent.iter().any(|sent| sent.receive == receive)
    }

    /// Whether another would pay. It saves a long message a round trip, and costs a record that is
    /// wasted if the message is short or already on its way.
    pub fn wants_another(&mut self, exports: &Exports) -> bool {
        let is_due = self.skips == 0;
        self.skips = self.skips.saturating_sub(1);
        is_due && self.sent.len() < MOST && !self.is_recalled && exports.has_plenty()
    }

    /// Sends one, if its buffer can be exported and it can leave now.
    pub fn send<T>(
        &mut self,
        route: &mut Route,
        cx: &mut Context<T>,
        receive: Key,
        (tags, buffer): (Tags, &Buffer),
    ) {
        let Some((export, target)) = cx.exports.open(&cx.tx.task, buffer) else {
            return;
        };
        let (serial, request) = (route.link.next(), Request { tags, target });
        if route.try_send(cx, Record::new(Kind::Request, &request)) {
            cx.counters.requests_sent += 1;
            self.sent.push(Sent {
                serial,
                receive,
                export,
            });
        } else {
            cx.exports.close([export]);
        }
    }

    /// The peer ignores the requests that it had not `heard` of when it sent a message.
    pub fn void_crossed<T>(&mut self, cx: &mut Context<T>, heard: Serial) {
        while let Some(sent) = self.sent.pop_if(|sent| sent.serial >= heard) {
            cx.counters.requests_crossed += 1;
            self.waste(&mut cx.exports, sent.export);
        }
    }

    /// Ends the request of a receive that has matched. Gives its export if the message `uses` that.
    pub fn take<T>(&mut self, cx: &mut Context<T>, receive: Key, uses: bool) -> Option<Export> {
        let at = self.sent.iter().position(|sent| sent.receive == receive)?;
        let export = self.sent.remove(at).export;
        if !uses {
            self.waste(&mut cx.exports, export);
            return None;
        }
        cx.counters.requests_used += 1;
        self.backoff = 0;
        Some(export)
    }

    fn waste(&mut self, exports: &mut Exports, export: Export) {
        exports.close([export]);
        if self.skips == 0 {
            self.skips = self.backoff;
            self.backoff = (self.backoff * 2).clamp(1, LONGEST_BACKOFF);
        }
    }

    /// Revokes them all, so that a receive can be cancelled without the peer's help.
    ///
    /// One alone would not do. The peer picks the request for each message, and without that
    /// receive its messages match others than it has picked.
    pub fn recall<T>(&mut self, route: &mut Route, cx: &mut Context<T>) {
        if std::mem::replace(&mut self.is_recalled, true) {
            return;
        }
        self.sent.iter_mut().for_each(|sent| sent.export.revoke());
        route.send(cx, Record::bare(Kind::Recall));
    }

    /// Forgets those that were recalled, unless one has been written to and must first get its
    /// message. Returns whether it did.
    pub fn finish_recall(&mut self, exports: &mut Exports) -> bool {
        let is_over = !self.sent.iter().any(|sent| exports.is_begun(&sent.export));
        if is_over {
            self.abandon(exports);
        }
        is_over
    }

    pub fn abandon(&mut self, exports: &mut Exports) {
        exports.close(self.sent.drain(..).map(|sent| sent.export));
        self.is_recalled = false;
    }
}
