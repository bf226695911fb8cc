//! Raw frames on a packet socket.

mod fanout;
mod filter;
mod geometry;
pub(super) mod preamble;
mod ring;

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use mbcf_proto::link::{Address, ETHER_TYPE, ETHERNET_HEADER, MAX_FRAME, Rail};
use nix::sys::socket::{LinkAddr, SockaddrLike};

use super::outbox::{self, Packing};
use super::{Settings, buffers};
pub(super) use fanout::Fanout;
pub(super) use geometry::Geometry;
use ring::Ring;

/// The Ethernet form of a [`super::Link`].
#[derive(Debug)]
pub struct EthernetLink {
    socket: OwnedFd,
    ring: Ring,
    settings: Settings,
    interfaces: [LinkAddr; Rail::COUNT],
    capacity: usize,
    send_errors: u64,
}

impl EthernetLink {
    pub(super) fn adopt(socket: OwnedFd, settings: Settings) -> io::Result<Self> {
        let ring = Ring::map(socket.as_fd(), settings.ring)?;
        let interfaces = [link_address(0); Rail::COUNT];
        let mut link = Self {
            socket,
            ring,
            settings,
            interfaces,
            capacity: 0,
            send_errors: 0,
        };
        link.update(settings);
        Ok(link)
    }

    pub(super) fn update(&mut self, settings: Settings) {
        let ring = self.settings.ring;
        self.settings = Settings { ring, ..settings };
        self.interfaces = settings.nics.map(|nic| link_address(nic.index));
        self.capacity = ring.slots();
        if !ring.holds(settings.max_frame()) {
            let queue = buffers::receive_capacity(&self.socket, settings.max_frame());
            self.capacity = self.capacity.min(queue);
        }
    }

    #[inline]
    pub(super) fn receive(&mut self, limit: usize, mut each: impl FnMut(Address, &[u8])) -> usize {
        let (mut given, nics) = (0, self.settings.nics());
        self.ring
            .receive(self.socket.as_fd(), limit, |frame, interface| {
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
    pub(super) fn send(&mut self, to: Address, frames: &mut [&mut [u8]]) -> usize {
        let Address::Mac(to, rail) = to else {
            self.send_errors += frames.len() as u64;
            return frames.len();
        };
        let from = self.mac(rail);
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
        outbox::send_each(
            self.socket.as_fd(),
            &self.interfaces[usize::from(rail.0) % Rail::COUNT],
            frames,
            packing,
            &mut self.send_errors,
        )
    }

    #[inline]
    pub(super) fn mac(&self, rail: Rail) -> [u8; 6] {
        self.settings.mac(rail)
    }

    pub(super) fn max_frame(&self) -> usize {
        self.settings.max_frame()
    }

    pub(super) fn capacity(&self) -> usize {
        self.capacity
    }

    pub(super) fn send_errors(&self) -> u64 {
        self.send_errors
    }
}

impl AsFd for EthernetLink {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// Names our EtherType on one interface, or on all with index 0.
fn link_address(ifindex: u32) -> LinkAddr {
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: ETHER_TYPE.to_be(),
        sll_ifindex: ifindex as i32,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    // SAFETY: the pointer leads to a whole `sockaddr_ll`.
    let address = unsafe { LinkAddr::from_raw((&raw const address).cast(), None) };
    address.expect("the family is AF_PACKET")
}
