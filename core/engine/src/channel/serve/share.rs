//! Shares an engine's receive window among the peers that send it much.
//!
//! Each peer is offered half of the link's receive queue, which several together would overflow.
//! The same limit keeps one sender from filling a switch's queue and shutting the others out.

use mbcf_proto::control::{Capacity, Control, Features};

use crate::Nanos;
use crate::context::Context;
use crate::outbox::Route;
use crate::transport::MAX_WINDOW;

/// Senders are counted afresh in each such period. One that gets 1 Mbit/s is still seen in it.
const PERIOD: Nanos = Nanos::millis(50);

/// Only a frame with this many bytes of commands counts.
pub(in crate::channel) const LARGE_FRAME: usize = 512;

/// A peer is a busy sender from this many frames in a period on.
const BUSY: u8 = 4;

/// It is told its share from this many on, so that one with little to send is not.
const TOLD: u8 = 32;

/// The least that a sender's own congestion window can be.
const SMALLEST_SHARE: u32 = 4;

/// What one peer has sent in a period.
#[derive(Debug, Default)]
pub(in crate::channel) struct Load {
    period: u16,
    frames: u8,
    /// It has been given less than the whole window at some time.
    was_limited: bool,
    /// The window that it has been told in this period, or 0.
    told: u16,
}

impl Load {
    /// Notes a large frame or a long one, and tells the peer its share if that is news. It is told
    /// again in each period, since the message may be lost.
    pub fn note(&mut self, route: &Route, cx: &mut Context) {
        if route.address.is_neighbour() {
            return;
        }
        let period = (cx.now.0 / PERIOD.0) as u16;
        if std::mem::replace(&mut self.period, period) != period {
            (self.frames, self.told) = (0, 0);
        }
        self.frames = self.frames.saturating_add(1);
        let senders = cx.busy_senders.count(period, self.frames == BUSY);
        self.was_limited |= senders > 1;
        if !self.was_limited {
            return;
        }
        let whole = cx.capacity(route.address);
        let share = whole.window.min(MAX_WINDOW as u32) / senders;
        let window = share.max(SMALLEST_SHARE).min(whole.window);
        let is_using_it = u32::from(self.frames) >= window.min(TOLD.into());
        if is_using_it && std::mem::replace(&mut self.told, window as u16) != window as u16 {
            let accept = Control::Accept {
                capacity: Capacity { window, ..whole },
                features: Features::all(),
                size: 0,
            };
            cx.outbox.push(*route, accept);
        }
    }
}
