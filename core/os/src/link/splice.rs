//! Writes to a stream that pass the sender's pages to the kernel, in place of a copy of them.
//!
//! The kernel reads such pages whenever it sends or repeats their bytes. Within one host it does so
//! only when the receiver reads, and that is then the one copy.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use mbcf_shm::{Block, Source};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, SpliceFFlags, fcntl, splice};
use nix::sys::signal::{SigSet, SigmaskHow, Signal};

use super::tcp::{MAX_PIECES, Stream, moved, vectors};
use crate::descriptor::above_standard;

/// It holds a page or less in each of 128 slots, which is room for a batch however that is aligned.
/// A node's lanes together then take half of what Linux allows one user's pipes.
const PIPE_SIZE: i32 = 512 << 10;

/// The bytes of the memory for what is not lent. It lasts for about 100 MiB of long frames.
const COPIES_SIZE: usize = 256 << 10;

/// TCP starts a packet at each call, and Linux passes it 16 slots at a time. It takes a little
/// under 64 KiB into one, so a call with more than either would make a second, tiny packet.
const PACKET: (usize, usize) = (16, 60 << 10);

/// The smallest that Linux has. With larger ones, packets are merely shorter than they could be.
const PAGE: usize = 4096;

/// The pipe through which pages reach a socket. It is empty between calls, so one serves them all.
#[derive(Debug)]
pub struct Splicer {
    exit: OwnedFd,
    entrance: OwnedFd,
    /// Where the pages go that a socket had no room for.
    null: OwnedFd,
    /// The pieces that are not lent go by way of this. Each byte is written once, so the kernel
    /// may keep the pages for as long as it likes.
    copies: Block,
    copied: usize,
}

impl Splicer {
    /// The most bytes in one write that are not lent.
    pub const MOST_COPIED: usize = 16 << 10;

    /// Fails if the user has reached `fs.pipe-user-pages-soft`, or the process may not splice.
    pub fn new() -> io::Result<Self> {
        let (exit, entrance) = nix::unistd::pipe2(OFlag::O_CLOEXEC | OFlag::O_NONBLOCK)?;
        fcntl(&entrance, FcntlArg::F_SETPIPE_SZ(PIPE_SIZE))?;
        let null = File::options().write(true).open("/dev/null")?;
        let splicer = Self {
            exit: above_standard(exit)?,
            entrance: above_standard(entrance)?,
            null: above_standard(null.into())?,
            copies: fresh_copies()?,
            copied: 0,
        };
        // Containers often forbid the call.
        splicer.push(&[])?;
        Ok(splicer)
    }

    /// As [`Stream::write`]. The pieces whose bits are set in `lent` may be read at any time until
    /// the receiver has them. The others are copied now, and must be within [`Self::MOST_COPIED`].
    ///
    /// After an error the pipe may hold bytes, so the splicer must not be used again.
    pub fn write(&mut self, to: &Stream, pieces: &[Source<'_>], lent: u128) -> io::Result<usize> {
        if self.copied > COPIES_SIZE - Self::MOST_COPIED {
            (self.copies, self.copied) = (fresh_copies()?, 0);
        }
        let mut stable = [Source::default(); MAX_PIECES];
        let stable = &mut stable[..pieces.len().min(MAX_PIECES)];
        for (index, (slot, piece)) in stable.iter_mut().zip(pieces).enumerate() {
            *slot = *piece;
            if lent >> index & 1 == 0 {
                let copy = self.copies.span().get(self.copied, piece.len());
                let copy = copy.ok_or(io::ErrorKind::InvalidInput)?;
                copy.write(*piece);
                (*slot, self.copied) = (copy.source(), self.copied + piece.len());
            }
        }
        // A device's memory has no pages to lend.
        let held = self.push(stable).unwrap_or(0);
        let sent = self.send(to, stable, held)?;
        if self.pop(&self.null, held - sent)? < held - sent {
            return Err(io::ErrorKind::WriteZero.into());
        }
        let mut skip = sent;
        for piece in stable.iter_mut() {
            let done;
            (done, *piece) = piece.split(skip);
            skip -= done.len();
        }
        // The caller takes a short write to mean that the socket is full.
        match sent < held || stable.iter().all(|piece| piece.is_empty()) {
            true => Ok(sent),
            false => Ok(sent + to.write(stable)?),
        }
    }

    fn push(&self, pieces: &[Source<'_>]) -> io::Result<usize> {
        let (fd, vectors) = (self.entrance.as_raw_fd(), vectors(pieces));
        // SAFETY: the vectors point to pieces that are borrowed, and the kernel only reads them. It
        // holds a reference of its own to each page that it keeps.
        moved(unsafe {
            libc::vmsplice(fd, vectors.as_ptr(), pieces.len(), libc::SPLICE_F_NONBLOCK)
        })
    }

    /// Moves as much as fits of the `held` bytes of `pieces`. The call has no MSG_NOSIGNAL, and a
    /// connection that has ended must not end the program.
    fn send(&self, to: &Stream, pieces: &[Source<'_>], held: usize) -> io::Result<usize> {
        let sigpipe = SigSet::from(Signal::SIGPIPE);
        let before = sigpipe.thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
        let outcome = self.send_packets(to, pieces, held);
        if before.contains(Signal::SIGPIPE) {
            return outcome;
        }
        if outcome.as_ref().ok() != Some(&held) {
            let at_once = crate::sys::timespec(std::time::Duration::ZERO);
            // SAFETY: both pointers lead to values that outlive the call.
            unsafe { libc::sigtimedwait(sigpipe.as_ref(), std::ptr::null_mut(), at_once.as_ref()) };
        }
        sigpipe.thread_unblock()?;
        outcome
    }

    fn send_packets(&self, to: &Stream, pieces: &[Source<'_>], held: usize) -> io::Result<usize> {
        let mut sent = 0;
        for len in packets(pieces) {
            let moved = self.pop(to, len.min(held - sent))?;
            sent += moved;
            if moved < len {
                break;
            }
        }
        Ok(sent)
    }

    fn pop(&self, to: impl AsFd, len: usize) -> io::Result<usize> {
        if len == 0 {
            return Ok(0);
        }
        let flags = SpliceFFlags::SPLICE_F_NONBLOCK;
        match splice(&self.exit, None, to, None, len, flags) {
            Err(Errno::EAGAIN) => Ok(0),
            outcome => Ok(outcome?),
        }
    }
}

fn fresh_copies() -> io::Result<Block> {
    crate::memory::undumped("mbcf-stream-headers", COPIES_SIZE)
}

/// The bytes in each run of the pipe's slots that makes one packet.
fn packets(pieces: &[Source<'_>]) -> impl Iterator<Item = usize> {
    let slots = pieces.iter().flat_map(|piece| {
        let (start, end) = (piece.as_ptr().addr(), piece.as_ptr().addr() + piece.len());
        let pages = (start / PAGE * PAGE..end).step_by(PAGE);
        pages.map(move |page| end.min(page + PAGE) - start.max(page))
    });
    let (mut slots, (most_slots, most_bytes)) = (slots.filter(|len| *len > 0).peekable(), PACKET);
    std::iter::from_fn(move || {
        let mut bytes = slots.next()?;
        for _ in 1..most_slots {
            // Headers may overstep it, and still fit.
            let fits = |len: &usize| bytes + len <= most_bytes + PAGE / 4;
            let Some(len) = slots.next_if(fits) else {
                break;
            };
            bytes += len;
        }
        Some(bytes)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn drain(stream: &Stream, into: &mut Vec<u8>) {
        let mut buffer = [0; 50_000];
        while let len @ 1.. = stream.read(None, &mut buffer).unwrap() {
            into.extend(&buffer[..len]);
        }
    }

    /// There are more bytes than the pipe or the socket holds, and the pieces are not aligned.
    #[test]
    fn lent_and_copied_pieces_arrive_once_and_in_order() {
        let (mut splicer, (writer, reader)) = (Splicer::new().unwrap(), Stream::pair().unwrap());
        let bytes: Vec<_> = (0..40_000_000_u32).map(|it| (it % 251) as u8).collect();
        let mut received = Vec::new();
        for round in 0.. {
            let (mut rest, mut pieces) = (Source::from(&bytes[received.len()..]), Vec::new());
            for len in [70, 65_531, 3, 1_500_000, 9_000, 400_001] {
                let piece;
                (piece, rest) = rest.split(len);
                pieces.push(piece);
            }
            let lent = [0b10_1010, 0b11_1111][round % 2];
            let expected = received.len() + splicer.write(&writer, &pieces, lent).unwrap();
            drain(&reader, &mut received);
            assert_eq!(received.len(), expected);
            if expected == bytes.len() {
                break;
            }
        }
        assert!(received == bytes);
    }

    #[test]
    fn a_closed_stream_is_an_error_and_raises_no_signal() {
        let (mut splicer, (writer, _)) = (Splicer::new().unwrap(), Stream::pair().unwrap());
        // SAFETY: it installs no handler. Rust ignores the signal, but a C program dies of it.
        let before = unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
        let outcome = splicer.write(&writer, &[[7; 100][..].into()], 1);
        // SAFETY: as above.
        unsafe { libc::signal(libc::SIGPIPE, before) };
        assert_eq!(outcome.unwrap_err().kind(), io::ErrorKind::BrokenPipe);
    }
}
