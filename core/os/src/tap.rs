//! Copies of the frames that cross a network namespace's Ethernet interfaces.
//!
//! A socket's queue is capped by `net.core.rmem_max`, which a burst overflows and only the
//! machine's root may raise. A `TPACKET_V3` ring has no such cap, and packs frames of any size.

use std::io;
use std::mem::offset_of;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::Ordering;
use std::time::Duration;

use libc::{SOL_PACKET, sockaddr_ll, tpacket_block_desc, tpacket_hdr_v1, tpacket3_hdr};
use mbcf_shm::{Block, Source};
use nix::sys::socket::{AddressFamily, SockFlag, SockType, bind, socket};

use crate::mapping::{Dump, map_range};
use crate::sys::{link_address, set_int, set_option, take_packet_counts};

/// Enough for a burst while the reader waits for a core or for its disk.
const BLOCKS: usize = 256;

/// Holds a few of the 64 KiB packets that segmentation offload leaves uncut.
const BLOCK_SIZE: usize = 256 * 1024;

/// The kernel hands over a block that is not full after this long.
const LINGER_MS: u32 = 10;

const BLOCK_HEADER: usize = offset_of!(tpacket_block_desc, hdr);

/// Where a frame's link address lies, from the start of its header.
const ADDRESS: usize = libc::TPACKET3_HDRLEN - size_of::<sockaddr_ll>();

/// Where a VLAN tag goes: after the two MAC addresses.
const TAG_OFFSET: usize = 12;

/// Which frames a [`Tap`] sees.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// Those that arrive.
    Incoming,
    /// Those that arrive or leave.
    Both,
}

/// One frame, as it was on the wire.
#[derive(Debug)]
#[non_exhaustive]
pub struct Tapped {
    /// When the kernel saw it, since 1970.
    pub time: Duration,
    /// The index of the interface that it crossed.
    pub interface: u32,
    /// The frame, from its Ethernet header on.
    pub bytes: Vec<u8>,
}

/// A packet socket for every protocol. It is readable when [`Tap::read`] has frames.
#[derive(Debug)]
pub struct Tap {
    socket: OwnedFd,
    ring: Block,
    next_block: usize,
    /// How many frames the kernel has put in the ring, as of the last [`Tap::has_backlog`].
    stored: u64,
    taken: u64,
    missed: u64,
}

impl Tap {
    /// Starts to watch the caller's network namespace, interfaces yet to be made included.
    pub fn open(direction: Direction) -> io::Result<Self> {
        let flags = SockFlag::SOCK_CLOEXEC;
        let socket = socket(AddressFamily::Packet, SockType::Raw, flags, None)?;
        let version = libc::tpacket_versions::TPACKET_V3 as _;
        set_int(&socket, SOL_PACKET, libc::PACKET_VERSION, version)?;
        if direction == Direction::Incoming {
            set_int(&socket, SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, 1)?;
        }
        let request = libc::tpacket_req3 {
            tp_block_size: BLOCK_SIZE as u32,
            tp_block_nr: BLOCKS as u32,
            tp_frame_size: BLOCK_SIZE as u32,
            tp_frame_nr: BLOCKS as u32,
            tp_retire_blk_tov: LINGER_MS,
            tp_sizeof_priv: 0,
            tp_feature_req_word: 0,
        };
        // SAFETY: the request holds no pointer.
        unsafe { set_option(&socket, SOL_PACKET, libc::PACKET_RX_RING, &request) }?;
        // SAFETY: a packet socket maps its whole ring or nothing, and keeps it while it is mapped.
        let ring = unsafe { map_range(socket.as_fd(), 0..BLOCKS * BLOCK_SIZE, Dump::Never) }?;
        // Only now, or earlier frames would be counted as stored and never reach the ring.
        bind(socket.as_raw_fd(), &link_address(libc::ETH_P_ALL as u16, 0))?;
        Ok(Self {
            socket,
            ring,
            next_block: 0,
            stored: 0,
            taken: 0,
            missed: 0,
        })
    }

    /// The next frames, oldest first, or `None` if the kernel has handed over no more.
    pub fn read(&mut self) -> Option<Vec<Tapped>> {
        let block = (self.ring.span()).get(self.next_block * BLOCK_SIZE, BLOCK_SIZE)?;
        let status = block.u32_at(BLOCK_HEADER + offset_of!(tpacket_hdr_v1, block_status))?;
        if status.load(Ordering::Acquire) & libc::TP_STATUS_USER == 0 {
            return None;
        }
        let word = |offset: usize| block.source().value::<u32>(offset);
        let count = word(BLOCK_HEADER + offset_of!(tpacket_hdr_v1, num_pkts))?;
        let mut at = word(BLOCK_HEADER + offset_of!(tpacket_hdr_v1, offset_to_first_pkt))? as usize;
        let mut frames = Vec::with_capacity(count as usize);
        for _ in 0..count {
            frames.extend(ethernet_frame(block.source().split(at).1));
            at += word(at + offset_of!(tpacket3_hdr, tp_next_offset))? as usize;
        }
        status.store(libc::TP_STATUS_KERNEL, Ordering::Release);
        self.next_block = (self.next_block + 1) % BLOCKS;
        self.taken += u64::from(count);
        Some(frames)
    }

    /// Whether frames wait in the ring, though the kernel may not have handed them over yet.
    pub fn has_backlog(&mut self) -> io::Result<bool> {
        let (stored, missed) = take_packet_counts(&self.socket)?;
        self.stored += u64::from(stored);
        self.missed += u64::from(missed);
        Ok(self.stored > self.taken)
    }

    /// How many frames had found the ring full at the last [`Tap::has_backlog`].
    pub fn missed(&self) -> u64 {
        self.missed
    }
}

impl AsFd for Tap {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// Copies out the frame whose header starts `slot`, unless it crossed another kind of interface.
fn ethernet_frame(slot: Source<'_>) -> Option<Tapped> {
    let word = |offset| slot.value::<u32>(offset);
    let half = |offset| slot.value::<u16>(offset);
    if half(ADDRESS + offset_of!(sockaddr_ll, sll_hatype))? != libc::ARPHRD_ETHER {
        return None;
    }
    let start = half(offset_of!(tpacket3_hdr, tp_mac))?;
    let len = word(offset_of!(tpacket3_hdr, tp_snaplen))?;
    let mut bytes = slot.split(start.into()).1.split(len as usize).0.to_vec();
    // The kernel keeps a VLAN tag beside its frame.
    if word(offset_of!(tpacket3_hdr, tp_status))? & libc::TP_STATUS_VLAN_VALID != 0 {
        let protocol = half(offset_of!(tpacket3_hdr, hv1.tp_vlan_tpid))?;
        let control = word(offset_of!(tpacket3_hdr, hv1.tp_vlan_tci))? as u16;
        let at = TAG_OFFSET.min(bytes.len());
        bytes.splice(at..at, [protocol, control].map(u16::to_be_bytes).concat());
    }
    let seconds = word(offset_of!(tpacket3_hdr, tp_sec))?;
    Some(Tapped {
        time: Duration::new(seconds.into(), word(offset_of!(tpacket3_hdr, tp_nsec))?),
        interface: word(ADDRESS + offset_of!(sockaddr_ll, sll_ifindex))?,
        bytes,
    })
}
