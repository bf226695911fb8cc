//! The network interfaces of this namespace.
//!
//! `/sys/class/net` would be simpler, but it shows the namespace of whoever mounted it.

use std::net::IpAddr;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::ifaddrs::{InterfaceAddress, getifaddrs};
use nix::net::if_::InterfaceFlags;
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};

#[derive(Debug)]
pub(super) struct Interface {
    pub name: String,
    pub index: u32,
    /// `None` unless it carries Ethernet frames.
    pub mac: Option<[u8; 6]>,
    pub mtu: u32,
    pub up: bool,
    pub loopback: bool,
    pub addresses: Vec<IpAddr>,
}

/// Every interface, but for any that vanishes while we look.
pub(super) fn list() -> nix::Result<Vec<Interface>> {
    let entries: Vec<_> = getifaddrs()?.collect();
    // A socket of any family answers questions about interfaces.
    let asker = socket(
        AddressFamily::Unix,
        SockType::Datagram,
        SockFlag::SOCK_CLOEXEC,
        None,
    )?;
    let describe = |entry: &InterfaceAddress| {
        let name = &entry.interface_name;
        // An interface has one entry for itself, without an address if it is a tunnel, and one
        // for each IP address.
        let link = match &entry.address {
            Some(address) => Some(address.as_link_addr()?),
            None => None,
        };
        let ethernet =
            link.filter(|link| matches!(link.hatype(), libc::ARPHRD_ETHER | libc::ARPHRD_LOOPBACK));
        let own = entries.iter().filter(|other| other.interface_name == *name);
        Some(Interface {
            name: name.clone(),
            index: link.map_or(0, |link| link.ifindex() as u32),
            mac: ethernet.and_then(|link| link.addr()),
            mtu: mtu(&asker, name)?,
            up: entry.flags.contains(InterfaceFlags::IFF_UP),
            loopback: entry.flags.contains(InterfaceFlags::IFF_LOOPBACK),
            addresses: own.filter_map(ip_address).collect(),
        })
    };
    Ok(entries.iter().filter_map(describe).collect())
}

fn ip_address(entry: &InterfaceAddress) -> Option<IpAddr> {
    let address = entry.address.as_ref()?;
    let v4 = address.as_sockaddr_in().map(|v4| v4.ip().into());
    v4.or_else(|| address.as_sockaddr_in6().map(|v6| v6.ip().into()))
}

fn mtu(asker: &OwnedFd, name: &str) -> Option<u32> {
    // SAFETY: the structure holds only integers and raw pointers, for which zero is valid.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    let field = request.ifr_name.iter_mut().take(libc::IFNAMSIZ - 1);
    field
        .zip(name.bytes())
        .for_each(|(to, from)| *to = from as libc::c_char);
    // SAFETY: this request reads and writes one `ifreq`, and fills in its `ifru_mtu`.
    unsafe {
        let result = libc::ioctl(asker.as_raw_fd(), libc::SIOCGIFMTU as _, &raw mut request);
        (result == 0).then_some(request.ifr_ifru.ifru_mtu as u32)
    }
}
