//! The sender's half of a message.

use std::collections::VecDeque;
use std::ops::Range;

use mbcf_user::{PBox, Rights, Slice};
use slab::Slab;

use super::link::{Link, Purpose};
use super::staging::{CHUNK, Chunk, Staging};
use crate::context::Context;
use crate::record::{Id, Kind, Label, Request, Room, Serial};
use crate::task::Region;
use crate::{Buffer, EAGER_LIMIT, Envelope, Error};

pub(crate) struct Send<T> {
    pub envelope: Envelope,
    pub buffer: Buffer,
    pub token: T,
}

/// A send whose label has left.
struct Transfer<T> {
    /// The buffer, exported in place.
    exported: Option<Region>,
    send: Send<T>,
    /// The bytes that there is room for, or `None` once there is room for all that is wanted.
    granted: Option<usize>,
    /// What must happen before it completes: its last grant, its writes and its confirmation.
    holds: usize,
}

/// Part of a message, and where it goes.
struct Piece {
    id: Id,
    left: Range<usize>,
    addr: u64,
    tally: u64,
}

/// How the label that has just left went.
#[derive(Clone, Copy, Default)]
enum Way {
    #[default]
    Eager,
    Offer(Option<Room>),
}

pub(crate) struct Outbound<T> {
    transfers: Slab<Transfer<T>>,
    pieces: VecDeque<Piece>,
    staging: Staging,
    /// The peer's requests that are in force, in the order of their receives.
    requests: Vec<(Serial, Request)>,
    /// Above the serial number of every message so far.
    messages_end: Serial,
    way: Way,
}

impl<T> Default for Outbound<T> {
    fn default() -> Self {
        Self {
            transfers: Slab::new(),
            pieces: VecDeque::new(),
            staging: Staging::default(),
            requests: Vec::new(),
            messages_end: Serial(0),
            way: Way::Eager,
        }
    }
}

impl<T> Outbound<T> {
    pub fn is_idle(&self) -> bool {
        self.transfers.is_empty()
    }

    #[inline]
    pub fn has_pieces(&self) -> bool {
        !self.pieces.is_empty()
    }

    /// Sends a whole message through the FIFO, or returns false. `fill` appends its `len` bytes.
    #[inline]
    pub fn send_eager(
        &mut self,
        link: &mut Link,
        cx: &mut Context<T>,
        envelope: Envelope,
        len: usize,
        fill: impl FnOnce(&mut Vec<u8>),
    ) -> Result<bool, Error> {
        let label = Label::new(envelope, len, self.next_id());
        let sent =
            link.peer_can_hold(len) && link.try_send(cx, (Kind::Eager, &label), len, fill)?;
        if sent {
            link.spend_heap(len);
            cx.counters.fifo_bytes += len as u64;
            self.count_message(link, cx, envelope);
        }
        Ok(sent)
    }

    /// Sends a message's label, with the message if that is short and the peer can hold it. If
    /// this returns true, [`Outbound::announced`] comes next.
    #[inline]
    pub fn announce(
        &mut self,
        link: &mut Link,
        cx: &mut Context<T>,
        send: &Send<T>,
    ) -> Result<bool, Error> {
        let len = send.buffer.len();
        if len <= EAGER_LIMIT && link.peer_can_hold(len) {
            self.way = Way::Eager;
            let fill = |record: &mut Vec<u8>| send.buffer.append_to(record, 0..len);
            return self.send_eager(link, cx, send.envelope, len, fill);
        }
        let label = Label::new(send.envelope, len, self.next_id());
        let sent = link.try_send(cx, (Kind::Offer, &label), 0, |_| {})?;
        if sent {
            self.way = Way::Offer(self.count_message(link, cx, send.envelope));
        }
        Ok(sent)
    }

    #[inline]
    pub fn announced(&mut self, cx: &mut Context<T>, send: Send<T>) {
        let offered = matches!(self.way, Way::Offer(_));
        let holds = usize::from(offered) + usize::from(send.envelope.confirmed);
        if holds == 0 {
            return cx.complete(send.token, send.buffer, Ok(()));
        }
        let id = self.next_id();
        self.transfers.insert(Transfer {
            exported: None,
            send,
            granted: offered.then_some(0),
            holds,
        });
        if let Way::Offer(Some(room)) = self.way {
            // The transfer was made just now, and has had no grant.
            _ = self.take_grant(id, room);
        }
    }

    #[inline]
    fn next_id(&self) -> Id {
        Id(self.transfers.vacant_key() as u32)
    }

    /// Every message uses up the first request that it matches, as it will the receive.
    #[inline]
    fn count_message(
        &mut self,
        link: &Link,
        cx: &mut Context<T>,
        envelope: Envelope,
    ) -> Option<Room> {
        self.messages_end = link.next;
        cx.counters.messages += 1;
        let accepts = |(_, request): &(_, Request)| request.accepts(envelope.tag);
        let index = self.requests.iter().position(accepts)?;
        Some(self.requests.remove(index).1.room)
    }

    /// A request is void if it crossed a message, which may have taken its receive. The peer sees
    /// the same in that message's header.
    pub fn take_request(&mut self, serial: Serial, heard: Serial, request: Request) {
        if heard >= self.messages_end {
            self.requests.push((serial, request));
        }
    }

    pub fn forget_request(&mut self, serial: Serial) {
        self.requests.retain(|(own, _)| *own != serial);
    }

    pub fn take_grant(&mut self, id: Id, room: Room) -> Result<(), Error> {
        let transfer = self.transfers.get_mut(id.index()).ok_or(Error::Protocol)?;
        let start = transfer.granted.ok_or(Error::Protocol)?;
        let wanted = transfer.send.buffer.len().min(room.capacity as usize);
        let end = start.saturating_add(room.len as usize).min(wanted);
        transfer.granted = (end < wanted).then_some(end);
        // The last piece takes over the hold that waited for it.
        transfer.holds += usize::from(end < wanted);
        self.pieces.push_back(Piece {
            id,
            left: start..end,
            addr: room.addr,
            tally: room.tally,
        });
        Ok(())
    }

    /// Writes the pieces that there is room for, each followed by a record that says so.
    #[inline]
    pub fn write_pieces(&mut self, link: &mut Link, cx: &mut Context<T>) -> Result<(), Error> {
        while let Some(piece) = self.pieces.front() {
            let id = piece.id;
            if !piece.left.is_empty() {
                if !self.write_some(link, cx)? {
                    break;
                }
            } else if link.try_send(cx, (Kind::Wrote, &id), 0, |_| {})? {
                self.pieces.pop_front();
                self.let_go(cx, id)?;
            } else {
                break;
            }
        }
        Ok(())
    }

    /// Writes the first piece in place, or one chunk of it. Returns false if there is no room.
    fn write_some(&mut self, link: &mut Link, cx: &mut Context<T>) -> Result<bool, Error> {
        let piece = &mut self.pieces[0];
        let transfer = self
            .transfers
            .get_mut(piece.id.index())
            .ok_or(Error::Protocol)?;
        let (task, buffer) = (&cx.outlet.task, &transfer.send.buffer);
        if let Some(block) = buffer
            .whole()
            .filter(|_| task.is_direct() && transfer.exported.is_none())
        {
            transfer.exported = Some(task.expose_block(block.clone(), Rights::empty())?);
        }
        let [to, tally] = [piece.addr, piece.tally].map(|addr| link.address.memory(addr));
        let counted = |data: Slice| PBox::write_add(to, data, tally, data.len() as u64);
        let len = if let Some(region) = &transfer.exported {
            // The send cannot complete before the answer, so it asks for one at once.
            let write = counted(region.slice(piece.left.clone())).stat();
            if !link.start(cx, &write, Purpose::InPlace(piece.id))? {
                return Ok(false);
            }
            transfer.holds += 1;
            piece.left.len()
        } else {
            let Some(chunk) = self.staging.take(task, Rights::empty())? else {
                return Ok(false);
            };
            let len = piece.left.len().min(CHUNK);
            let mut room = self.staging.span(chunk, len);
            buffer.visit(piece.left.start..piece.left.start + len, |span| {
                room.write(span);
                room = room.split(span.len()).1;
            });
            let write = counted(self.staging.slice(chunk, len));
            if !link.start(cx, &write, Purpose::Staged(chunk))? {
                self.staging.give(chunk);
                return Ok(false);
            }
            len
        };
        piece.left.start += len;
        piece.addr = piece.addr.wrapping_add(len as u64);
        cx.counters.write_bytes += len as u64;
        Ok(true)
    }

    pub fn chunk_sent(&mut self, chunk: Chunk) {
        self.staging.give(chunk);
    }

    /// Takes one hold off a send, and completes it if that was the last.
    pub fn let_go(&mut self, cx: &mut Context<T>, id: Id) -> Result<(), Error> {
        let transfer = self.transfers.get_mut(id.index()).ok_or(Error::Protocol)?;
        transfer.holds -= 1;
        if transfer.holds == 0 {
            let Transfer { send, .. } = self.transfers.remove(id.index());
            cx.complete(send.token, send.buffer, Ok(()));
        }
        Ok(())
    }

    pub fn fail(self, cx: &mut Context<T>, error: &Error) {
        for (_, Transfer { send, .. }) in self.transfers {
            cx.complete(send.token, send.buffer, Err(error.clone()));
        }
    }
}
