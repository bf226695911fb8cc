//! Raw frames on a packet socket.

mod fanout;
mod filter;
mod geometry;
pub(super) mod preamble;
mod ring;

use std::io;
use std::os::fd::BorrowedFd;

use mbcf_proto::link::{Address, ETHER_TYPE, ETHERNET_HEADER, MAX_FRAME, Rail};
use nix::sys::socket::LinkAddr;

use super::Settings;
use super::outbox::{self, Packing};
use crate::sys::link_address;
pub(super) use fanout::{Fanout, look_up};
pub(super) use geometry::Geometry;
use ring::Ring;

/// What a [`super::Link`] needs on Ethernet, besides its socket.
#[derive(Debug)]
pub(super) struct Ethernet {
    ring: Ring,
    pub settings: Settings,
    interfaces: [LinkAddr; Rail::COUNT],
}

impl Ethernet {
    pub fn new(socket: BorrowedFd<'_>, settings: Settings) -> io::Result<Self> {
        Ok(Self {
            ring: Ring::map(socket, settings.ring)?,
            settings,
            interfaces: settings.nics.map(|nic| link_address(ETHER_TYPE, nic.index)),
        })
    }

    pub fn update(&mut self, settings: Settings) {
        let ring = self.settings.ring;
        self.settings = Settings { ring, ..settings };
        self.interfaces = settings.nics.map(|nic| link_address(ETHER_TYPE, nic.index));
    }

    /// How many frames can wait, if the socket's own queue holds `queue` of them.
    pub fn capacity(&self, queue: usize) -> usize {
        let ring = self.settings.ring;
        match ring.holds(self.settings.max_frame()) {
            true => ring.slots(),
            false => ring.slots().min(queue),
        }
    }

    #[inline]
    pub fn receive(
        &mut self,
        socket: BorrowedFd<'_>,
        limit: usize,
        mut each: impl FnMut(Address, &[u8]),
    ) -> usize {
        let (mut given, nics) = (0, self.settings.nics());
        self.ring.receive(socket, limit, |frame, interface| {
            if (ETHERNET_HEADER..=MAX_FRAME).contains(&frame.len()) {
                let rail = nics.iter().position(|nic| nic.index == interface);
                let mac = std::array::from_fn(|i| frame[6 + i]);
                each(Address::Mac(mac, Rail(rail.unwrap_or(0) as u8)), frame);
                given += 1;
            }
        });
        given
    }

    #[inline]
    pub fn send(
        &self,
        socket: BorrowedFd<'_>,
        (to, rail): ([u8; 6], Rail),
        frames: &mut [&mut [u8]],
        errors: &mut u64,
    ) -> usize {
        let from = self.settings.mac(rail);
        // The kernel refuses a frame that is too short for these.
        for addresses in frames
            .iter_mut()
            .filter_map(|frame| frame.first_chunk_mut::<12>())
        {
            addresses[..6].copy_from_slice(&to);
            addresses[6..].copy_from_slice(&from);
        }
        let packing = match self.settings.ring.preamble() {
            0 => Packing::Plain,
            _ => Packing::Prefixed,
        };
        let interface = &self.interfaces[usize::from(rail.0) % Rail::COUNT];
        outbox::send_each(socket, interface, frames, packing, errors)
    }
}
