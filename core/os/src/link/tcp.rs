//! Sockets for the streams that carry large payloads: TCP, or Unix ones within a node. No call blocks.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::time::Duration;

use libc::{IPPROTO_IP, IPPROTO_IPV6, IPPROTO_TCP, c_int};
use mbcf_shm::{Source, Span};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout};
use nix::sys::socket::{
    self, AddressFamily, Backlog, SockFlag, SockType, SockaddrStorage, setsockopt, sockopt,
};

use super::interface::Interface;
use crate::sys::{empty_message, get_option, ip_socket, set_int, vector};

/// The most pieces in one write. The rest are left for the next.
const MAX_PIECES: usize = 80;

/// The kernel takes no more while this many bytes have yet to leave. Other tasks' frames wait
/// behind them, and two segments of the largest size keep a card busy.
const UNSENT_LIMIT: c_int = 128 * 1024;

/// What a socket is tied to.
#[derive(Debug)]
pub enum Binding {
    /// One interface, and the hosts on its own segment.
    Interface(Interface),
    /// One of this host's addresses, which may be the unspecified one.
    Address(IpAddr),
}

fn open(ip: IpAddr) -> nix::Result<OwnedFd> {
    ip_socket(ip, SockType::Stream, SockFlag::SOCK_NONBLOCK)
}

fn bind(socket: &OwnedFd, address: SocketAddr) -> nix::Result<()> {
    socket::bind(socket.as_raw_fd(), &SockaddrStorage::from(address))
}

/// A listening socket.
#[derive(Debug)]
pub struct Listener(OwnedFd);

impl Listener {
    /// On an interface it takes both IPv4 and IPv6, or IPv4 alone if the kernel has no other.
    pub fn bind(binding: &Binding, port: u16) -> io::Result<Self> {
        let (ip, socket) = match binding {
            &Binding::Address(ip) => (ip, open(ip)?),
            Binding::Interface(interface) => {
                let with_socket = |ip: IpAddr| open(ip).map(|socket| (ip, socket));
                let both = with_socket(Ipv6Addr::UNSPECIFIED.into());
                let (ip, socket) = both.or_else(|_| with_socket(Ipv4Addr::UNSPECIFIED.into()))?;
                setsockopt(&socket, sockopt::BindToDevice, &(&interface.name).into())?;
                (ip, socket)
            }
        };
        if ip.is_ipv6() {
            setsockopt(&socket, sockopt::Ipv6V6Only, &false)?;
        }
        setsockopt(&socket, sockopt::ReuseAddr, &true)?;
        bind(&socket, SocketAddr::new(ip, port))?;
        socket::listen(&socket, Backlog::MAXCONN)?;
        Ok(Self(socket))
    }

    /// The next connection, or `WouldBlock`.
    pub fn accept(&self) -> io::Result<Stream> {
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let fd = socket::accept4(self.0.as_raw_fd(), flags)?;
        // SAFETY: the descriptor is new, and nobody else owns it.
        let stream = Stream(unsafe { OwnedFd::from_raw_fd(fd) });
        stream.reset_on_close()?;
        Ok(stream)
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// One end of a connection. Closing it drops whatever has not been delivered.
#[derive(Debug)]
pub struct Stream(OwnedFd);

impl Stream {
    /// Starts to connect. It becomes writable when that has ended, well or badly.
    pub fn connect(binding: &Binding, mut to: SocketAddr) -> io::Result<Self> {
        let stream = Self(open(to.ip())?);
        let socket = &stream.0;
        match binding {
            Binding::Address(ip) if ip.is_unspecified() => {}
            Binding::Address(ip) => bind(socket, SocketAddr::new(ip.to_canonical(), 0))?,
            Binding::Interface(interface) => {
                setsockopt(socket, sockopt::BindToDevice, &(&interface.name).into())?;
                // The peer names the address, and must not be able to lead us through a router.
                setsockopt(socket, sockopt::DontRoute, &true)?;
                match &mut to {
                    SocketAddr::V4(_) => set_int(socket, IPPROTO_IP, libc::IP_TTL, 1)?,
                    SocketAddr::V6(to) => {
                        to.set_scope_id(interface.index);
                        set_int(socket, IPPROTO_IPV6, libc::IPV6_UNICAST_HOPS, 1)?;
                    }
                }
            }
        }
        stream.reset_on_close()?;
        stream.avoid_pacing();
        set_int(socket, IPPROTO_TCP, libc::TCP_NODELAY, 1)?;
        set_int(socket, IPPROTO_TCP, libc::TCP_NOTSENT_LOWAT, UNSENT_LIMIT)?;
        match socket::connect(socket.as_raw_fd(), &SockaddrStorage::from(to)) {
            Ok(()) | Err(Errno::EINPROGRESS) => Ok(stream),
            Err(errno) => Err(errno.into()),
        }
    }

    /// The two ends of a stream within this host: the one that is written, and the other.
    pub fn pair() -> io::Result<(Self, Self)> {
        let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
        let (writer, reader) =
            socket::socketpair(AddressFamily::Unix, SockType::Stream, None, flags)?;
        super::buffers::enlarge(&writer);
        Ok((Self(writer), Self(reader)))
    }

    /// Ends the connection, even if another process holds a copy of this end.
    pub fn shut_down(&self) {
        _ = socket::shutdown(self.0.as_raw_fd(), socket::Shutdown::Both);
    }

    /// Whether either end has been shut down, whatever is left to read.
    pub fn has_ended(&self) -> bool {
        let mut entry = [PollFd::new(self.0.as_fd(), PollFlags::empty())];
        nix::poll::poll(&mut entry, PollTimeout::ZERO) != Ok(0)
    }

    fn reset_on_close(&self) -> nix::Result<()> {
        let at_once = libc::linger {
            l_onoff: 1,
            l_linger: 0,
        };
        setsockopt(&self.0, sockopt::Linger, &at_once)
    }

    /// BBR is made for the Internet, and its pacing slows bursts on a cluster's network. Any other
    /// choice of the host's stands. Reno is the one that every process may ask for.
    fn avoid_pacing(&self) {
        let chosen = socket::getsockopt(&self.0, sockopt::TcpCongestion);
        if chosen.is_ok_and(|name| name.as_encoded_bytes().starts_with(b"bbr")) {
            let _ = setsockopt(&self.0, sockopt::TcpCongestion, &"reno".into());
        }
    }

    /// The smoothed round trip.
    pub fn round_trip(&self) -> io::Result<Duration> {
        // `struct tcp_info`, as far as `tcpi_rtt`.
        let mut words = [0_u32; 18];
        get_option(&self.0, IPPROTO_TCP, libc::TCP_INFO, &mut words)?;
        Ok(Duration::from_micros(words[17].into()))
    }

    /// Writes as much of the pieces as there is room for, which may be nothing.
    #[inline]
    pub fn write(&self, pieces: &[Source<'_>]) -> io::Result<usize> {
        let mut vectors = [vector(std::ptr::null(), 0); MAX_PIECES];
        for (slot, piece) in vectors.iter_mut().zip(pieces) {
            *slot = vector(piece.as_ptr(), piece.len());
        }
        let mut message = empty_message();
        message.msg_iov = vectors.as_mut_ptr();
        message.msg_iovlen = pieces.len().min(MAX_PIECES) as _;
        let flags = libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL;
        // SAFETY: the header points to `vectors`, and each of those to a piece that is borrowed.
        moved(unsafe { libc::sendmsg(self.0.as_raw_fd(), &message, flags) })
    }

    /// Reads what has come, which may be nothing, into `first` and then `rest`. The end of the
    /// stream is an error.
    #[inline]
    pub fn read(&self, first: Option<Span<'_>>, rest: &mut [u8]) -> io::Result<usize> {
        let first = first.map_or(vector(std::ptr::null(), 0), |it| {
            vector(it.as_ptr(), it.len())
        });
        let mut vectors = [first, vector(rest.as_mut_ptr(), rest.len())];
        let mut message = empty_message();
        (message.msg_iov, message.msg_iovlen) = (vectors.as_mut_ptr(), vectors.len() as _);
        // SAFETY: the header points to `vectors`, and those to memory that is borrowed for writing.
        match unsafe { libc::recvmsg(self.0.as_raw_fd(), &mut message, libc::MSG_DONTWAIT) } {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            result => moved(result),
        }
    }
}

pub(super) fn moved(result: isize) -> io::Result<usize> {
    match Errno::result(result) {
        Ok(len) => Ok(len as usize),
        Err(Errno::EAGAIN) => Ok(0),
        Err(errno) => Err(errno.into()),
    }
}

impl AsFd for Stream {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl From<OwnedFd> for Stream {
    fn from(fd: OwnedFd) -> Self {
        Self(fd)
    }
}

/// How many descriptors this process may have open.
pub fn descriptor_limit() -> u64 {
    use nix::sys::resource::{Resource, getrlimit};
    getrlimit(Resource::RLIMIT_NOFILE).map_or(0, |(soft, _)| soft)
}
