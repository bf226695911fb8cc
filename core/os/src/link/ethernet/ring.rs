//! A `TPACKET_V2` receive ring. (V3 would hold frames back until a block fills.)
//!
//! The kernel fills slots in order and marks each as ours; we read it in place and hand it back.
//! A frame too large for a slot, because the MTU has grown, waits in the socket's queue while its
//! slot keeps its place in line.

use std::collections::BTreeSet;
use std::io;
use std::mem::offset_of;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Mutex, PoisonError};

use libc::{SOL_PACKET, TP_STATUS_COPY, TP_STATUS_KERNEL, TP_STATUS_USER, tpacket2_hdr};
use mbcf_proto::link::MAX_FRAME;
use mbcf_shm::Block;
use nix::sys::socket::{MsgFlags, recv};

use super::{Geometry, preamble};
use crate::link::Settings;
use crate::link::inbox::{self, Inbox};
use crate::mapping::{Dump, map_range};
use crate::sys::{set_int, set_option};

/// Where the hub leaves the ordinal of the frame that a new owner starts at: in the first slot's
/// padding, between the kernel's header and the frame.
const START_MARK: usize = libc::TPACKET2_HDRLEN;

/// Where a slot has the index of the interface that its frame came in by.
const INTERFACE: usize = libc::TPACKET2_HDRLEN - size_of::<libc::sockaddr_ll>()
    + offset_of!(libc::sockaddr_ll, sll_ifindex);

/// Gives a socket its ring.
pub(super) fn attach(socket: BorrowedFd<'_>, geometry: Geometry) -> nix::Result<()> {
    set_int(
        socket,
        SOL_PACKET,
        libc::PACKET_VERSION,
        libc::tpacket_versions::TPACKET_V2 as _,
    )?;
    set_int(socket, SOL_PACKET, libc::PACKET_COPY_THRESH, 1)?;
    if geometry.preamble() > 0 {
        preamble::enable(socket)?;
    }
    // SAFETY: the request holds no pointer.
    unsafe {
        set_option(
            socket,
            SOL_PACKET,
            libc::PACKET_RX_RING,
            &geometry.request(),
        )
    }
}

#[derive(Debug)]
pub(super) struct Ring {
    memory: Block,
    geometry: Geometry,
    /// The ordinal of the next frame.
    next: u32,
    oversized: Inbox,
    _reader: SoleReader,
}

/// The inodes of the sockets whose rings this process has mapped.
static MAPPED: Mutex<BTreeSet<u64>> = Mutex::new(BTreeSet::new());

/// Proof that no other [`Ring`] of this process can release a slot that this one is reading. Other
/// processes cannot either, since the daemon gives a lane's socket to one at a time.
#[derive(Debug)]
struct SoleReader(u64);

impl SoleReader {
    fn claim(socket: BorrowedFd<'_>) -> io::Result<Self> {
        let inode = nix::sys::stat::fstat(socket)?.st_ino;
        let mut mapped = MAPPED.lock().unwrap_or_else(PoisonError::into_inner);
        let reason = "this socket already has a link; drop that first";
        match mapped.insert(inode) {
            true => Ok(Self(inode)),
            false => Err(io::Error::new(io::ErrorKind::ResourceBusy, reason)),
        }
    }
}

impl Drop for SoleReader {
    fn drop(&mut self) {
        let mut mapped = MAPPED.lock().unwrap_or_else(PoisonError::into_inner);
        mapped.remove(&self.0);
    }
}

impl Ring {
    pub(super) fn map(socket: BorrowedFd<'_>, geometry: Geometry) -> io::Result<Self> {
        if !geometry.is_valid() {
            return Err(Settings::invalid());
        }
        let _reader = SoleReader::claim(socket)?;
        // Fails on all but packet sockets.
        set_int(socket, SOL_PACKET, libc::PACKET_COPY_THRESH, 1)?;
        // SAFETY: a packet socket maps its whole ring or nothing, and keeps it while it is mapped.
        let memory = unsafe { map_range(socket, 0..geometry.bytes(), Dump::Never) }?;
        let next = memory.span().source().value(START_MARK).unwrap_or(0);
        Ok(Self {
            memory,
            geometry,
            next,
            _reader,
            oversized: Inbox::new(geometry.preamble() + MAX_FRAME),
        })
    }

    /// Discards every frame, and tells the next owner that the next frame is number `start`.
    pub(super) fn reset(self, socket: BorrowedFd<'_>, start: u32) {
        for index in 0..self.geometry.slots() as u32 {
            self.status(index)
                .store(TP_STATUS_KERNEL, Ordering::Release);
        }
        while recv(socket.as_raw_fd(), &mut [], MsgFlags::MSG_DONTWAIT).is_ok() {}
        self.memory.span().put(START_MARK, &start);
    }

    /// Shows `each` the frames of up to `limit` slots, and the index of the interface of each.
    #[inline]
    pub(super) fn receive(
        &mut self,
        socket: BorrowedFd<'_>,
        limit: usize,
        mut each: impl FnMut(&[u8], u32),
    ) {
        let mut left = limit;
        while left > 0 {
            let status = self.status(self.next).load(Ordering::Acquire);
            if status & TP_STATUS_USER == 0 {
                break;
            }
            if status & TP_STATUS_COPY != 0 {
                left -= self.receive_oversized(socket, left, &mut each);
                continue;
            }
            if let Some(frame) = self.frame() {
                each(frame, self.interface());
            }
            self.release();
            left -= 1;
        }
    }

    /// Takes from the queue the frames that the next slots stand for, and returns how many slots.
    fn receive_oversized(
        &mut self,
        socket: BorrowedFd<'_>,
        limit: usize,
        each: &mut impl FnMut(&[u8], u32),
    ) -> usize {
        let (mut count, mut interfaces) = (0, [0; inbox::DEPTH]);
        while count < limit.min(inbox::DEPTH)
            && self.status(self.next).load(Ordering::Acquire) & TP_STATUS_COPY != 0
        {
            interfaces[count] = self.interface();
            self.release();
            count += 1;
        }
        for (message, interface) in self.oversized.receive(socket, count).zip(interfaces) {
            let frame = message.bytes.get(self.geometry.preamble()..);
            each(frame.unwrap_or_default(), interface);
        }
        count
    }

    /// The frame in the next slot, which must be ours. `None` if it was cut short, as happens to
    /// an oversized frame when the queue is full.
    #[inline]
    fn frame(&self) -> Option<&[u8]> {
        let slot = self.memory.span().get(
            self.geometry.offset_of(self.next),
            self.geometry.slot_size(),
        )?;
        let len: u32 = slot.source().value(offset_of!(tpacket2_hdr, tp_len))?;
        let start: u16 = slot.source().value(offset_of!(tpacket2_hdr, tp_mac))?;
        let frame = slot.get(start.into(), len as usize)?;
        // SAFETY: the bytes lie in the slot, which the kernel leaves alone until `release`. That
        // needs `&mut self`, and `SoleReader` shows that there is no other ring.
        Some(unsafe { std::slice::from_raw_parts(frame.as_ptr(), frame.len()) })
    }

    #[inline]
    fn interface(&self) -> u32 {
        let at = self.geometry.offset_of(self.next) + INTERFACE;
        self.memory.span().source().value(at).unwrap_or(0)
    }

    #[inline]
    fn release(&mut self) {
        self.status(self.next)
            .store(TP_STATUS_KERNEL, Ordering::Release);
        self.next = self.next.wrapping_add(1);
    }

    #[inline]
    fn status(&self, ordinal: u32) -> &AtomicU32 {
        let slot = self.geometry.offset_of(ordinal);
        let status = self
            .memory
            .span()
            .u32_at(slot + offset_of!(tpacket2_hdr, tp_status));
        status.expect("a valid geometry keeps slots aligned and inside the ring")
    }
}
