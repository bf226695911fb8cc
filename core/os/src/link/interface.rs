//! The network interfaces of this namespace.
//!
//! `/sys/class/net` would be simpler, but it shows the namespace of whoever mounted it.

use std::io;
use std::net::IpAddr;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;

use nix::ifaddrs::{InterfaceAddress, getifaddrs};
use nix::net::if_::InterfaceFlags;

/// A network interface.
#[derive(Debug)]
#[non_exhaustive]
pub struct Interface {
    /// Its name.
    pub name: String,
    /// Its index.
    pub index: u32,
    /// `None` unless it carries Ethernet frames.
    pub mac: Option<[u8; 6]>,
    /// Its MTU.
    pub mtu: u32,
    /// Whether it has been brought up.
    pub up: bool,
    /// Whether it also has a carrier.
    pub running: bool,
    /// Whether it is the loopback interface.
    pub loopback: bool,
    /// Its IP addresses.
    pub addresses: Vec<IpAddr>,
}

/// How long a network card holds back the interrupt for a frame that has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Coalescing {
    /// The delay, in microseconds.
    pub rx_usecs: u32,
    /// Whether the driver varies it with the load.
    pub adaptive_rx: bool,
}

impl Interface {
    /// `None` if its driver has no such setting. Asking needs no privilege.
    pub fn coalescing(&self) -> Option<Coalescing> {
        const ETHTOOL_GCOALESCE: u32 = 0x0e;
        // `struct ethtool_coalesce`: the command, then 22 words of settings.
        let mut words = [0u32; 23];
        words[0] = ETHTOOL_GCOALESCE;
        let (asker, mut request) = (UnixDatagram::unbound().ok()?, request(&self.name));
        request.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
        // SAFETY: this request reads one `ifreq`, and fills in the structure that it points to.
        let result =
            unsafe { libc::ioctl(asker.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) };
        (result == 0).then_some(Coalescing {
            rx_usecs: words[1],
            adaptive_rx: words[10] != 0,
        })
    }
}

/// Every interface, but for any that vanishes while we look.
pub fn list() -> io::Result<Vec<Interface>> {
    let entries: Vec<_> = getifaddrs()?.collect();
    // A socket of any family answers questions about interfaces.
    let asker = UnixDatagram::unbound()?;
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
            running: entry.flags.contains(InterfaceFlags::IFF_RUNNING),
            loopback: entry.flags.contains(InterfaceFlags::IFF_LOOPBACK),
            addresses: own.filter_map(ip_address).collect(),
        })
    };
    Ok(entries.iter().filter_map(describe).collect())
}

/// The interface at which the frames arrive that `name` receives. That is itself, unless it is a
/// port of a bridge or bond.
pub fn receiver_for(name: &str) -> io::Result<String> {
    let all = list()?;
    let Some(mut current) = all.iter().find(|it| it.name == name) else {
        return Ok(name.into());
    };
    while let Some(index) = super::master::master_of(current.index)?
        && let Some(master) = all.iter().find(|it| it.index == index)
    {
        current = master;
    }
    Ok(current.name.clone())
}

fn ip_address(entry: &InterfaceAddress) -> Option<IpAddr> {
    let address = entry.address.as_ref()?;
    let v4 = address.as_sockaddr_in().map(|v4| v4.ip().into());
    v4.or_else(|| address.as_sockaddr_in6().map(|v6| v6.ip().into()))
}

fn request(name: &str) -> libc::ifreq {
    // SAFETY: the structure holds only integers and raw pointers, for which zero is valid.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    let field = request.ifr_name.iter_mut().take(libc::IFNAMSIZ - 1);
    field
        .zip(name.bytes())
        .for_each(|(to, from)| *to = from as libc::c_char);
    request
}

fn mtu(asker: &UnixDatagram, name: &str) -> Option<u32> {
    let mut request = request(name);
    // SAFETY: this request reads and writes one `ifreq`, and fills in its `ifru_mtu`.
    unsafe {
        let result = libc::ioctl(asker.as_raw_fd(), libc::SIOCGIFMTU as _, &raw mut request);
        (result == 0).then_some(request.ifr_ifru.ifru_mtu as u32)
    }
}
