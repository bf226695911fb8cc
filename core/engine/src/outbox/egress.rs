//! The last step of every frame that leaves the node: its CRC, or its seal.

use crate::seal::{SEAL, Sealer};
use mbcf_proto::frame;
use mbcf_proto::link::{MAX_FRAME, Wire};

use crate::outbox::Route;
use crate::{Config, Counters};

/// No batch of the transport's is longer.
const BATCH: usize = 48;

const CACHE_LINE: usize = 64;

pub(crate) struct Egress {
    /// There is one for the engine's whole life if the cluster has a secret.
    pub sealer: Option<Box<Sealer>>,
    /// Where a batch is sealed. The plain frames are kept, since a repeat gets a seal of its own.
    room: Box<[u8]>,
}

impl Egress {
    pub fn new(config: &Config) -> Self {
        let sealer = Sealer::new(&config.keyring, config.entropy.life).map(Box::new);
        let room = usize::from(sealer.is_some()) * BATCH * MAX_FRAME;
        let room = vec![0; room].into();
        Self { sealer, room }
    }

    /// Finishes frames and hands them to the wire. Returns how many it took.
    #[inline]
    pub fn send(
        &mut self,
        wire: &mut impl Wire,
        route: &Route,
        frames: &mut [&mut [u8]],
        counters: &mut Counters,
    ) -> usize {
        match &mut self.sealer {
            // Shared memory damages nothing, and every lane that can write to it has the secret.
            _ if route.address.is_neighbour() => wire.send(route.address, frames).min(frames.len()),
            Some(sealer) => send_sealed(sealer, &mut self.room, wire, route, frames, counters),
            None => {
                frames.iter_mut().for_each(|frame| frame::add_crc(frame));
                hand_over(wire, route, frames, counters)
            }
        }
    }
}

#[inline(never)]
fn send_sealed(
    sealer: &mut Sealer,
    mut room: &mut [u8],
    wire: &mut impl Wire,
    route: &Route,
    frames: &[&mut [u8]],
    counters: &mut Counters,
) -> usize {
    let mac = wire.mac(route.address.rail());
    let mut sealed = frames.iter().map_while(|plain| {
        let len = plain.len() + SEAL;
        let sealed = &mut room.split_off_mut(..len.next_multiple_of(CACHE_LINE))?[..len];
        sealer.seal(plain, mac, route.life, sealed);
        Some(sealed)
    });
    // One alone, the usual case, needs no array.
    if frames.len() == 1 {
        return hand_over(wire, route, sealed.next().as_mut_slice(), counters);
    }
    let mut batch: [_; BATCH] = std::array::from_fn(|_| sealed.next().unwrap_or_default());
    hand_over(wire, route, &mut batch[..frames.len().min(BATCH)], counters)
}

#[inline]
fn hand_over(
    wire: &mut impl Wire,
    route: &Route,
    frames: &mut [&mut [u8]],
    counters: &mut Counters,
) -> usize {
    let taken = wire.send(route.address, frames).min(frames.len());
    let lengths = frames[..taken].iter().map(|frame| frame.len() as u64);
    counters.frames_sent += taken as u64;
    counters.bytes_sent += lengths.sum::<u64>();
    taken
}
