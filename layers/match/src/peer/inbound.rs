//! The receiver's half of a long message: giving its sender room to write into.

use std::collections::VecDeque;

use mbcf_user::{Fault, Rights};
use rustc_hash::FxHashMap;
use zerocopy::IntoBytes;

use super::link::Link;
use super::staging::{CHUNK, CHUNKS, Chunk, Staging};
use super::tally::{Tallies, Tally};
use crate::context::Context;
use crate::record::{Grant, Id, Kind, Request, Room, Serial};
use crate::task::{Region, Task};
use crate::{Buffer, EAGER_LIMIT, Error, Message, Pattern};

/// How many receive buffers are exported to one peer at a time.
const IN_PLACE: usize = 32;

/// How many requests one peer has at a time: in place, and into staging memory. A request may wait
/// for ever, so they must leave room for grants.
const REQUESTS: [usize; 2] = [IN_PLACE / 2, 1];

/// The most receives that send no request after one that was wasted.
const LONGEST_REST: u32 = 64;

/// A receive and the message that has matched it.
pub(crate) struct Receipt<T> {
    /// `None` if the message is being discarded.
    pub token: Option<T>,
    pub buffer: Buffer,
    pub message: Message,
    /// The receive of many that it is part of, and where in that one's buffer.
    pub share: Option<(usize, usize)>,
}

impl<T> Receipt<T> {
    #[inline]
    pub fn new(token: Option<T>, buffer: Buffer, message: Message) -> Self {
        Self {
            token,
            buffer,
            message,
            share: None,
        }
    }
}

enum Landing {
    InPlace(Region),
    Staged(Chunk),
}

/// Room that the peer may write the next bytes of a message into.
pub(crate) struct Piece {
    landing: Landing,
    tally: Tally,
    len: usize,
}

struct Transfer<T> {
    pieces: VecDeque<Piece>,
    receipt: Receipt<T>,
    wanted: usize,
    granted: usize,
    landed: usize,
}

/// The memory that one peer can write.
#[derive(Default)]
struct Rooms {
    staging: Staging,
    in_place: usize,
    tallies: Tallies<{ IN_PLACE + CHUNKS }>,
}

impl Rooms {
    /// Room for the bytes from `offset` to `end` of a buffer, or for the first of them.
    fn take(
        &mut self,
        task: &Task,
        buffer: &Buffer,
        offset: usize,
        end: usize,
    ) -> Result<Option<(Piece, Room)>, Error> {
        let in_place = buffer
            .whole()
            .filter(|_| task.is_direct() && offset == 0 && end > EAGER_LIMIT);
        let (landing, addr, len) = match in_place {
            Some(_) if self.in_place == IN_PLACE => return Ok(None),
            Some(block) => {
                let region = task.expose_block(block.clone(), Rights::WRITE)?;
                self.in_place += 1;
                let addr = region.addr();
                (Landing::InPlace(region), addr, end)
            }
            None => {
                let Some(chunk) = self.staging.take(task, Rights::WRITE)? else {
                    return Ok(None);
                };
                let slice = self.staging.slice(chunk, (end - offset).min(CHUNK));
                (Landing::Staged(chunk), slice.addr(), slice.len())
            }
        };
        let (tally, tally_addr) = self.tallies.take(task)?;
        let room = Room {
            addr,
            len: len as u64,
            capacity: buffer.len() as u64,
            tally: tally_addr,
        };
        Ok(Some((
            Piece {
                landing,
                tally,
                len,
            },
            room,
        )))
    }

    fn give(&mut self, piece: Piece) {
        self.tallies.give(piece.tally);
        match piece.landing {
            Landing::InPlace(region) => {
                drop(region);
                self.in_place -= 1;
            }
            Landing::Staged(chunk) => self.staging.give(chunk),
        }
    }
}

pub(crate) struct Inbound<T> {
    transfers: FxHashMap<Id, Transfer<T>>,
    /// Those that need more room, oldest first.
    waiting: VecDeque<Id>,
    rooms: Rooms,
    /// How many of our requests are out, and the serial number of the latest.
    requests: usize,
    latest_request: Serial,
    /// How many receives are still to go without a request, and how many did last time.
    resting: u32,
    rest: u32,
}

impl<T> Default for Inbound<T> {
    fn default() -> Self {
        Self {
            transfers: FxHashMap::default(),
            waiting: VecDeque::new(),
            rooms: Rooms::default(),
            requests: 0,
            latest_request: Serial(0),
            resting: 0,
            rest: 0,
        }
    }
}

impl<T> Inbound<T> {
    pub fn is_idle(&self) -> bool {
        self.transfers.is_empty()
    }

    /// Whether a request would pay. It saves a long message one round trip, and costs a frame
    /// that is wasted if the message is short or already on its way.
    #[inline]
    pub fn wants_request(&mut self, task: &Task, buffer: &Buffer) -> bool {
        let staged = !task.is_direct() || buffer.whole().is_none();
        if buffer.len() <= EAGER_LIMIT || self.requests >= REQUESTS[usize::from(staged)] {
            return false;
        }
        let rested = self.resting == 0;
        self.resting = self.resting.saturating_sub(1);
        rested
    }

    /// Sends a request if it can leave now.
    pub fn request(
        &mut self,
        link: &mut Link,
        cx: &mut Context<T>,
        pattern: &Pattern,
        buffer: &Buffer,
    ) -> Result<Option<(Serial, Piece)>, Error> {
        let Some((piece, room)) = self.rooms.take(&cx.outlet.task, buffer, 0, buffer.len())? else {
            return Ok(None);
        };
        let (serial, request) = (link.next, Request::new(pattern, room));
        if !link.try_send(cx, (Kind::Request, &request), 0, |_| {})? {
            self.rooms.give(piece);
            return Ok(None);
        }
        self.requests += 1;
        self.latest_request = serial;
        cx.counters.requests_sent += 1;
        Ok(Some((serial, piece)))
    }

    /// Whether a message from a peer that had heard this much has crossed a request.
    #[inline]
    pub fn may_have_crossed(&self, heard: Serial) -> bool {
        self.requests > 0 && self.latest_request >= heard
    }

    /// Takes back the room of a request that came to nothing.
    pub fn waste_request(&mut self, piece: Piece) {
        self.rooms.give(piece);
        self.requests -= 1;
        if self.resting == 0 {
            self.resting = self.rest;
            self.rest = (self.rest * 2).clamp(1, LONGEST_REST);
        }
    }

    /// Starts to fetch an offered message, whose first piece may have been requested.
    pub fn fetch(
        &mut self,
        cx: &mut Context<T>,
        id: Id,
        receipt: Receipt<T>,
        requested: Option<Piece>,
    ) {
        let wanted = receipt.message.len.min(receipt.buffer.len());
        let mut transfer = Transfer {
            pieces: VecDeque::new(),
            receipt,
            wanted,
            granted: 0,
            landed: 0,
        };
        if let Some(mut piece) = requested {
            piece.len = piece.len.min(wanted);
            transfer.granted = piece.len;
            transfer.pieces.push_back(piece);
            (self.requests, self.rest) = (self.requests - 1, 0);
            cx.counters.requests_used += 1;
        }
        // Even a sender of whom nothing is wanted must be told so.
        if transfer.granted < wanted || transfer.pieces.is_empty() {
            self.waiting.push_back(id);
        }
        self.transfers.insert(id, transfer);
    }

    /// Whether a message with this number is being fetched.
    pub fn has(&self, id: Id) -> bool {
        self.transfers.contains_key(&id)
    }

    /// Hands out what room there is.
    #[inline]
    pub fn grant(&mut self, link: &mut Link, cx: &mut Context<T>) -> Result<(), Error> {
        while let Some(&id) = self.waiting.front() {
            let transfer = self.transfers.get_mut(&id).ok_or(Error::Protocol)?;
            let (task, buffer) = (&cx.outlet.task, &transfer.receipt.buffer);
            let Some((piece, room)) =
                self.rooms
                    .take(task, buffer, transfer.granted, transfer.wanted)?
            else {
                break;
            };
            transfer.granted += piece.len;
            transfer.pieces.push_back(piece);
            if transfer.granted == transfer.wanted {
                self.waiting.pop_front();
            }
            link.reply(cx, Kind::Grant, Grant { room, id, spare: 0 }.as_bytes())?;
        }
        Ok(())
    }

    /// Takes in a piece that has been written. Returns the receipt if that was the last.
    pub fn landed(&mut self, id: Id) -> Result<Option<Receipt<T>>, Error> {
        let transfer = self.transfers.get_mut(&id).ok_or(Error::Protocol)?;
        let first = transfer.pieces.front().ok_or(Error::Protocol)?;
        if self.rooms.tallies.count(first.tally) != first.len as u64 {
            return Err(Error::PeerGone(Fault::Interrupted));
        }
        let piece = transfer.pieces.pop_front().ok_or(Error::Protocol)?;
        if let Landing::Staged(chunk) = piece.landing {
            let bytes = self.rooms.staging.span(chunk, piece.len).source();
            transfer.receipt.buffer.write(transfer.landed, bytes);
        }
        transfer.landed += piece.len;
        self.rooms.give(piece);
        if transfer.landed < transfer.wanted {
            return Ok(None);
        }
        Ok(self.transfers.remove(&id).map(|transfer| transfer.receipt))
    }

    /// Withdraws all the peer's room, and returns the receives that were under way.
    pub fn abandon(&mut self) -> Vec<Receipt<T>> {
        let transfers = std::mem::take(self).transfers.into_values();
        transfers.map(|transfer| transfer.receipt).collect()
    }
}
