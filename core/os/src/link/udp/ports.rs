//! A UDP socket for each lane.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use mbcf_proto::link::{LANES, MAX_FRAME};
use nix::errno::Errno;
use nix::sys::socket::{SockFlag, SockType, SockaddrStorage, bind};

use crate::link::interface::{self, Interface};
use crate::link::{Kind, LaneLink, LinkError, Settings, buffers};
use crate::sys::{ip_socket, set_int};

/// Where a node's lanes listen.
#[derive(Debug)]
pub(in crate::link) struct Ports {
    listen: SocketAddr,
    first_lane_port: Option<u16>,
}

impl Ports {
    /// Also returns lane 0's socket.
    pub fn open(
        mut listen: SocketAddr,
        first_lane_port: Option<u16>,
    ) -> Result<(Self, Settings, OwnedFd), LinkError> {
        let fits = |first: u16| first > 0 && first.checked_add(LANES as u16 - 2).is_some();
        if let Some(first) = first_lane_port.filter(|&first| !fits(first)) {
            return Err(LinkError::LanePorts(first));
        }
        listen.set_ip(listen.ip().to_canonical());
        let socket = open_socket(listen).map_err(|errno| match errno {
            Errno::EADDRINUSE => LinkError::AddressInUse(listen),
            Errno::EADDRNOTAVAIL => LinkError::NotLocal(listen),
            Errno::EACCES => LinkError::PrivilegedPort(listen.port()),
            other => other.into(),
        })?;
        let ports = Self {
            listen,
            first_lane_port,
        };
        let settings = ports.settings(None)?;
        Ok((ports, settings, socket))
    }

    pub fn open_lane(&self, lane: u8) -> io::Result<LaneLink> {
        let mut address = self.listen;
        address.set_port(
            self.first_lane_port
                .map_or(0, |first| first + u16::from(lane - 1)),
        );
        let socket = open_socket(address)?;
        let port = super::local_port(socket.as_fd())?;
        Ok(LaneLink { lane, port, socket })
    }

    /// The settings that the interfaces call for now. While ours is missing, the `old` ones stand.
    pub fn settings(&self, old: Option<Settings>) -> Result<Settings, LinkError> {
        let headers = if self.listen.is_ipv4() {
            20 + 8
        } else {
            40 + 8
        };
        let mtu = match (mtu_at(self.listen.ip(), &interface::list()?), old) {
            (None, Some(old)) => return Ok(old),
            (mtu, _) => mtu.unwrap_or(1500),
        };
        let max_frame = mtu.saturating_sub(headers).min(MAX_FRAME as u32);
        Ok(Settings {
            kind: Kind::Udp as u16,
            max_frame,
            ..Settings::default()
        })
    }
}

/// The MTU of the interface that holds `ip`, or the largest that a wildcard could use.
fn mtu_at(ip: IpAddr, interfaces: &[Interface]) -> Option<u32> {
    let largest = |wanted: &dyn Fn(&Interface) -> bool| {
        interfaces
            .iter()
            .filter(|one| wanted(one))
            .map(|one| one.mtu)
            .max()
    };
    if ip.is_unspecified() {
        // Loopback's 64 KiB would say nothing about the path to another host.
        return largest(&|one| one.up && !one.loopback);
    }
    largest(&|one| one.addresses.contains(&ip) || (one.loopback && ip.is_loopback()))
}

fn open_socket(address: SocketAddr) -> nix::Result<OwnedFd> {
    let fd = ip_socket(address.ip(), SockType::Datagram, SockFlag::empty())?;
    // Never fragment, and ignore what ICMP claims: the transport finds the path's limit by
    // probing. The socket stays unconnected, so ICMP errors never make it ready either.
    set_int(
        &fd,
        libc::IPPROTO_IP,
        libc::IP_MTU_DISCOVER,
        libc::IP_PMTUDISC_PROBE,
    )?;
    if address.is_ipv6() {
        set_int(
            &fd,
            libc::IPPROTO_IPV6,
            libc::IPV6_MTU_DISCOVER,
            libc::IPV6_PMTUDISC_PROBE,
        )?;
        set_int(&fd, libc::IPPROTO_IPV6, libc::IPV6_DONTFRAG, 1)?;
        set_int(&fd, libc::IPPROTO_IPV6, libc::IPV6_V6ONLY, 0)?;
    }
    buffers::enlarge(&fd);
    bind(fd.as_raw_fd(), &SockaddrStorage::from(address))?;
    Ok(fd)
}
