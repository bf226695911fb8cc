//! From completions to the entries of queues and the counts of counters.

use mbcf_match::{Completion, Error, Message, Notice};
use slab::Slab;

use super::delay::tell_failure;
use super::endpoint::{COUNTED, Endpoint, Registration, Token};
use super::sinks::{Entry, Failure, Sinks};
use crate::abi::*;

pub(crate) fn errno(error: &Error) -> Errno {
    Errno(match error {
        Error::Truncated => FI_ETRUNC,
        Error::Cancelled => FI_ECANCELED,
        Error::PeerGone(_) => FI_EHOSTUNREACH,
        Error::Refused(_) => FI_EACCES,
        Error::WouldBlock => FI_EAGAIN,
        Error::Invalid(_) => FI_EINVAL,
        _ => FI_EIO,
    })
}

impl Endpoint {
    /// Passes on everything that has completed.
    #[inline]
    pub fn report(&mut self, sinks: &mut Sinks) {
        if self.inner.has_news() {
            self.report_news(sinks);
        }
    }

    #[inline(never)]
    fn report_news(&mut self, sinks: &mut Sinks) {
        while let Some(completion) = self.inner.take_completion() {
            self.complete(sinks, completion);
        }
        while let Some(notice) = self.inner.take_notice() {
            self.notify(sinks, notice);
        }
    }

    #[inline(always)]
    fn complete(&mut self, sinks: &mut Sinks, done: Completion<Token>) {
        let mut token = done.token;
        if token.kind == 0 {
            return;
        }
        token.start += done.offset;
        if !done.last {
            token.kind &= !FI_MULTI_RECV;
        }
        self.copies -= usize::from(token.copied);
        let overflow = done.message.map_or(0, |message| message.len - done.len);
        let failure = done
            .outcome
            .err()
            .map(|error| self.failure(error, overflow));
        self.count(sinks, token.kind, failure.is_none());
        if token.reports || failure.is_some() || token.kind & FI_MULTI_RECV != 0 {
            self.enter(
                sinks,
                token.entry(done.len, done.message.as_ref()),
                done.message,
                failure,
            );
        }
    }

    /// Counts the peers' accesses that the endpoint has carried out.
    #[inline]
    pub fn report_served(&mut self, sinks: &mut Sinks, registrations: &Slab<Registration>) {
        while let Some(served) = self.inner.take_served() {
            let kind = if served.fetches {
                FI_REMOTE_READ
            } else {
                FI_REMOTE_WRITE
            };
            self.count(sinks, kind, true);
            let counter = registrations.iter().find_map(|(_, it)| {
                it.counter
                    .filter(|_| it.domain == self.domain && it.window.key() == served.key)
            });
            if let Some(index) = counter.filter(|_| served.modifies) {
                sinks.counters[index].count(true);
            }
        }
    }

    #[cold]
    pub fn failure(&mut self, error: Error, overflow: usize) -> Box<Failure> {
        let errno = errno(&error);
        if [FI_EHOSTUNREACH, FI_EIO].contains(&errno.0) && !std::mem::replace(&mut self.told, true)
        {
            tell_failure(&error);
        }
        Box::new(Failure {
            errno,
            overflow,
            cause: Some(error),
        })
    }

    #[inline]
    pub fn count(&self, sinks: &mut Sinks, kind: u64, succeeded: bool) {
        let position = COUNTED.iter().position(|counted| kind & counted != 0);
        if let Some(index) = position.and_then(|position| self.counters[position]) {
            sinks.counters[index].count(succeeded);
        }
    }

    #[inline(always)]
    pub fn enter(
        &self,
        sinks: &mut Sinks,
        public: CqEntry,
        message: Option<Message>,
        failure: Option<Box<Failure>>,
    ) {
        let side = if public.flags & FI_RECV == 0 {
            &self.tx
        } else {
            &self.rx
        };
        if let Some(index) = side.queue {
            let source = self.vector.zip(message.map(|message| message.source));
            sinks.queues[index].push(Entry {
                public,
                source,
                needs_source: self.needs_source,
                failure,
            });
        }
    }

    fn notify(&self, sinks: &mut Sinks, notice: Notice) {
        let Some(index) = self.rx.queue else { return };
        let kind = if notice.atomic { FI_ATOMIC } else { FI_RMA };
        sinks.queues[index].push(Entry {
            public: CqEntry {
                op_context: 0,
                flags: kind | FI_REMOTE_WRITE | FI_REMOTE_CQ_DATA,
                len: notice.len,
                buf: 0,
                data: notice.data,
                tag: 0,
            },
            source: self.vector.map(|vector| (vector, notice.source)),
            needs_source: self.needs_source,
            failure: None,
        });
    }
}
