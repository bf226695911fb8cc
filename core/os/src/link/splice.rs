//! Writes to a stream within the host that pass the sender's pages to the kernel.
//!
//! The kernel reads such pages only when the receiver reads, and that is then the one copy.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use mbcf_shm::Source;
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, SpliceFFlags, fcntl, splice};
use nix::sys::signal::{SigSet, SigmaskHow, Signal};

use super::tcp::{Stream, moved};
use crate::descriptor::above_standard;
use crate::sys::{timespec, vector};

/// Two system calls for this many bytes cost under 2% of sending them. A node's lanes together
/// then take a quarter of what Linux allows one user's pipes.
const PIPE_SIZE: i32 = 256 << 10;

/// The pipe through which pages reach a socket. It is empty between calls, so one serves them all.
#[derive(Debug)]
pub struct Splicer {
    exit: OwnedFd,
    entrance: OwnedFd,
    /// Where the pages go that a socket had no room for.
    null: OwnedFd,
}

impl Splicer {
    /// Fails if the user has reached `fs.pipe-user-pages-soft`.
    pub fn new() -> io::Result<Self> {
        let (exit, entrance) = nix::unistd::pipe2(OFlag::O_CLOEXEC | OFlag::O_NONBLOCK)?;
        fcntl(&entrance, FcntlArg::F_SETPIPE_SZ(PIPE_SIZE))?;
        let null = File::options().write(true).open("/dev/null")?;
        Ok(Self {
            exit: above_standard(exit)?,
            entrance: above_standard(entrance)?,
            null: above_standard(null.into())?,
        })
    }

    /// As [`Stream::write`], but the bytes may be read at any time until the receiver has them.
    /// It also falls short at a signal, at a device's memory, and where `vmsplice` is forbidden.
    ///
    /// After an error the pipe may hold bytes, so the splicer must not be used again.
    pub fn lend(&self, to: &Stream, bytes: Source<'_>) -> io::Result<usize> {
        // `splice` has no MSG_NOSIGNAL, and a connection that has ended must not end the program.
        let sigpipe = SigSet::from(Signal::SIGPIPE);
        let before = sigpipe.thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
        let outcome = self.send(to, bytes);
        if before.contains(Signal::SIGPIPE) {
            return outcome;
        }
        if outcome.as_ref().ok() != Some(&bytes.len()) {
            let at_once = timespec(std::time::Duration::ZERO);
            // SAFETY: both pointers lead to values that outlive the call.
            unsafe { libc::sigtimedwait(sigpipe.as_ref(), std::ptr::null_mut(), at_once.as_ref()) };
        }
        sigpipe.thread_unblock()?;
        outcome
    }

    fn send(&self, to: &Stream, bytes: Source<'_>) -> io::Result<usize> {
        let mut rest = bytes;
        while !rest.is_empty()
            && let Ok(held @ 1..) = self.push(rest)
        {
            let sent = self.pop(to, held)?;
            rest = rest.split(sent).1;
            if sent < held {
                match self.pop(&self.null, held - sent)? == held - sent {
                    true => break,
                    false => return Err(io::ErrorKind::WriteZero.into()),
                }
            }
        }
        Ok(bytes.len() - rest.len())
    }

    fn push(&self, bytes: Source<'_>) -> io::Result<usize> {
        let fd = self.entrance.as_raw_fd();
        let vector = vector(bytes.as_ptr(), bytes.len());
        // SAFETY: the vector points to bytes that are borrowed, and the kernel only reads them. It
        // holds a reference of its own to each page that it keeps.
        moved(unsafe { libc::vmsplice(fd, &vector, 1, libc::SPLICE_F_NONBLOCK) })
    }

    fn pop(&self, to: impl AsFd, len: usize) -> io::Result<usize> {
        let flags = SpliceFFlags::SPLICE_F_NONBLOCK;
        match splice(&self.exit, None, to, None, len, flags) {
            Err(Errno::EAGAIN | Errno::EINTR) => Ok(0),
            outcome => Ok(outcome?),
        }
    }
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

    /// There are more bytes than the pipe or the socket holds, and they are not aligned.
    #[test]
    fn lent_bytes_arrive_once_and_in_order() {
        let (splicer, (writer, reader)) = (Splicer::new().unwrap(), Stream::pair().unwrap());
        let bytes: Vec<_> = (0..20_000_000_u32).map(|it| (it % 251) as u8).collect();
        let mut received = Vec::new();
        for len in [70, 65_531, 400_001, usize::MAX].into_iter().cycle() {
            let piece = Source::from(&bytes[received.len()..]).split(len).0;
            let expected = received.len() + splicer.lend(&writer, piece).unwrap();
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
        let (splicer, (writer, _)) = (Splicer::new().unwrap(), Stream::pair().unwrap());
        // SAFETY: it installs no handler. Rust ignores the signal, but a C program dies of it.
        let before = unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
        let outcome = splicer.lend(&writer, [7; 100][..].into());
        // SAFETY: as above.
        unsafe { libc::signal(libc::SIGPIPE, before) };
        assert_eq!(outcome.unwrap_err().kind(), io::ErrorKind::BrokenPipe);
    }
}
