//! What a channel keeps for the stream that it reads.

use mbcf_proto::Serial;
use mbcf_proto::body::Item;
use mbcf_proto::control::Control;
use mbcf_proto::stream::{Answer, Header, Obstacle, Offer};
use mbcf_shm::Digest;

use crate::context::Context;
use crate::stream::{Reader, StreamId};

/// A long frame whose data is going straight into its place.
pub(super) struct Landing {
    pub header: Header,
    pub command: Item<'static>,
    pub landed: usize,
    pub digest: Option<Digest>,
}

pub(super) struct Receiving {
    pub reader: Reader,
    pub landing: Option<Landing>,
    /// What was read for the last long frame that could not land, until one does. The next is likely
    /// to be of its kind, and then takes one read.
    pub last_buffered: usize,
}

impl Receiving {
    pub fn new(reader: Reader) -> Box<Self> {
        Box::new(Self {
            reader,
            landing: None,
            last_buffered: 0,
        })
    }
}

/// A frame that is coming in fragments.
#[derive(Default)]
pub(super) struct Assembly {
    pub seq: Serial,
    pub bytes: Vec<u8>,
    pub owes_ack: bool,
}

impl Assembly {
    pub fn take_ack(&mut self) -> Option<Control<'static>> {
        let (seq, len) = (self.seq, self.bytes.len() as u32);
        std::mem::take(&mut self.owes_ack).then_some(Control::FragmentAck { seq, len })
    }
}

pub(super) enum State {
    Closed(Obstacle),
    /// With the offer, once there is one.
    Listening(StreamId, Option<Offer>),
    Open(Box<Receiving>),
}

pub(crate) struct Inbound {
    pub(super) state: State,
    /// That of the last stream that the peer asked for.
    pub(super) number: Option<Serial>,
    pub(super) owes_answer: bool,
    /// The long frame that is coming in fragments.
    pub(super) assembly: Assembly,
}

impl Default for Inbound {
    fn default() -> Self {
        Self {
            state: State::Closed(Obstacle::Broken),
            number: None,
            owes_answer: false,
            assembly: Assembly::default(),
        }
    }
}

impl Inbound {
    pub fn id(&self) -> Option<StreamId> {
        match &self.state {
            State::Closed(_) => None,
            State::Listening(id, _) => Some(*id),
            State::Open(receiving) => Some(receiving.reader.id),
        }
    }

    pub fn is(&self, id: StreamId) -> bool {
        self.id() == Some(id)
    }

    pub fn close(&mut self, cx: &mut Context) {
        self.id().into_iter().for_each(|id| cx.streams.close(id));
        self.state = State::Closed(Obstacle::Broken);
    }

    pub fn is_unused(&self) -> bool {
        self.id().is_none() && self.reassembly_bytes() == 0
    }

    /// The memory that it holds against the limit on reassembly.
    pub fn reassembly_bytes(&self) -> usize {
        self.assembly.bytes.capacity()
    }

    /// Frees the spare room.
    pub fn trim(&mut self) {
        if let State::Open(receiving) = &mut self.state {
            receiving.reader.trim();
        }
    }

    pub fn take_answer(&mut self) -> Option<Control<'static>> {
        let answer = match self.state {
            _ if !self.owes_answer => return None,
            State::Closed(obstacle) => Answer::Refused(obstacle),
            State::Listening(_, offer) => Answer::Listening(offer?),
            State::Open(_) => Answer::Open,
        };
        self.owes_answer = false;
        let number = self.number?;
        Some(Control::StreamAnswer { number, answer })
    }
}
