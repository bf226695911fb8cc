//! TCP, with one `send` for each message.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};

use anyhow::{Result, ensure};
use nix::sys::socket::setsockopt;
use nix::sys::socket::sockopt::TcpCongestion;

use super::{Args, Transport};
use crate::figure::Figures;
use crate::payload::{check_stamp, pattern, stamp};
use crate::timing::{Flow, latency, throughput};

/// A receiver of small messages takes this many bytes of them in one call.
const LEAST_BUFFER: usize = 64 * 1024;

/// In a stream, this byte occurs only to ask the receiver how much it has had.
const TALLY: u8 = 0xff;

/// A copy of `bytes` that starts one cache line into a page, and lasts as long as the process.
///
/// A large allocation starts almost on a page, as the kernel's buffers do. Between such addresses
/// its `rep movsb` runs at a quarter of its speed on some AMD processors.
fn off_page(bytes: &[u8]) -> &'static mut [u8] {
    let (page, line) = (4096, 64);
    let room = vec![0; page + line + bytes.len()].leak();
    let start = room.as_ptr().align_offset(page) + line;
    let placed = &mut room[start..][..bytes.len()];
    placed.copy_from_slice(bytes);
    placed
}

pub fn serve(args: &Args) -> Result<()> {
    let listener = TcpListener::bind(args.address())?;
    println!("listening");
    let mut socket = Socket::tuned(listener.accept()?.0, args)?;
    let size = args.size.get();
    if args.trip().is_some() {
        let message = off_page(&vec![0; size]);
        loop {
            socket.read_exact(message)?;
            socket.write_all(message)?;
        }
    }
    let buffer = off_page(&vec![0; size.max(LEAST_BUFFER)]);
    let (mut at, mut total) = (0, 0u64);
    loop {
        let len = socket.read(&mut buffer[at..])?;
        if len == 0 {
            return Ok(());
        }
        (at, total) = (at + len, total + len as u64);
        if buffer[at - 1] == TALLY {
            socket.write_all(&(total - 1).to_le_bytes())?;
            total = 0;
        }
        // A large message fills the whole buffer, as it would a region.
        if size < LEAST_BUFFER || at == size {
            at = 0;
        }
    }
}

pub fn measure(args: &Args) -> Result<Figures> {
    let mut socket = Socket::tuned(TcpStream::connect(args.address())?, args)?;
    let size = args.size.get();
    let message = off_page(&pattern(0, size));
    let Some(trip) = args.trip() else {
        message.iter_mut().for_each(|byte| *byte %= TALLY);
        return throughput(args.seconds, size, Sends { socket, message });
    };
    let echo = off_page(&vec![0; size]);
    let (figures, _) = latency(args.seconds, trip, |serial| {
        stamp(message, serial);
        socket.write_all(message)?;
        socket.read_exact(echo)?;
        check_stamp(echo, serial)
    })?;
    Ok(figures)
}

struct Sends {
    socket: Socket,
    message: &'static [u8],
}

impl Flow for Sends {
    #[inline]
    fn issue(&mut self, _: u64) -> Result<()> {
        Ok(self.socket.write_all(self.message)?)
    }

    fn drain(&mut self, issued: u64) -> Result<u64> {
        let mut tally = [0; 8];
        // Turning Nagle's algorithm off sends what it was holding for a delayed ack.
        let nodelay = self.socket.0.nodelay()?;
        self.socket.0.set_nodelay(true)?;
        self.socket.write_all(&[TALLY])?;
        self.socket.read_exact(&mut tally)?;
        self.socket.0.set_nodelay(nodelay)?;
        let sent = issued * self.message.len() as u64;
        ensure!(u64::from_le_bytes(tally) == sent, "TCP lost count");
        Ok(issued)
    }
}

/// Spins wherever a non-blocking socket would have had to wait.
struct Socket(TcpStream);

impl Socket {
    /// The buffers are left to the kernel, whose tuning beats any fixed size.
    fn tuned(stream: TcpStream, args: &Args) -> io::Result<Self> {
        if args.reno {
            setsockopt(&stream, TcpCongestion, &"reno".into())?;
        }
        stream.set_nodelay(args.transport != Transport::NagleTcp)?;
        stream.set_nonblocking(args.transport == Transport::SpinningTcp)?;
        Ok(Self(stream))
    }
}

#[inline]
fn spin(mut call: impl FnMut() -> io::Result<usize>) -> io::Result<usize> {
    loop {
        match call() {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            outcome => return outcome,
        }
    }
}

impl Read for Socket {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        spin(|| self.0.read(into))
    }
}

impl Write for Socket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        spin(|| self.0.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
