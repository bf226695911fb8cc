//! Opens the link that the options ask for.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs};

use mbcf_engine::Config;
use mbcf_os::link::{Hub, Link};
use mbcf_proto::link::Address;

use crate::error::Error;
use crate::options::{LinkKind, Options};

const DEFAULT_PORT: u16 = 6666;

pub(crate) struct Network {
    pub hub: Hub,
    pub link: Link,
    pub beacons: Vec<Address>,
    /// The interface or address, for people.
    pub name: String,
}

impl Network {
    pub fn open(options: &Options) -> Result<Self, Error> {
        let network = match options.link {
            LinkKind::Ethernet => ethernet(options)?,
            LinkKind::Udp => udp(options)?,
        };
        if network.link.max_frame() < Config::MIN_FRAME as usize {
            let name = network.name;
            return Err(usage(format!(
                "the MTU of {name} is too small; raise it to 300 or more"
            )));
        }
        Ok(network)
    }
}

fn ethernet(options: &Options) -> Result<Network, Error> {
    if options.listen.is_some() || !options.seed.is_empty() || options.lane_ports.is_some() {
        return Err(usage(
            "--listen, --seed and --lane-ports are for UDP; add --link udp",
        ));
    }
    let interface = options.interface.as_deref();
    let interface = interface
        .ok_or_else(|| usage("no interface is named; give --interface NAME, or --link udp"))?;
    let (hub, link) = Hub::ethernet(interface)?;
    let (beacons, name) = (
        vec![Address::BROADCAST],
        interface.escape_debug().to_string(),
    );
    Ok(Network {
        hub,
        link,
        beacons,
        name,
    })
}

fn udp(options: &Options) -> Result<Network, Error> {
    if options.interface.is_some() {
        return Err(usage(
            "--interface is for Ethernet; with --link udp, give --listen ADDRESS",
        ));
    }
    let listen = match &options.listen {
        Some(text) => resolve("--listen", text, |_| true)?,
        None => SocketAddr::new(Ipv4Addr::LOCALHOST.into(), DEFAULT_PORT),
    };
    let dual_stack = listen.is_ipv6() && listen.ip().is_unspecified();
    let reachable = |seed: &SocketAddr| {
        (dual_stack || seed.is_ipv4() == listen.is_ipv4())
            && (seed.ip().is_loopback() || !listen.ip().is_loopback())
    };
    let seeds = options
        .seed
        .iter()
        .map(|text| resolve("--seed", text, reachable).map(Address::Udp));
    let beacons = seeds.collect::<Result<_, _>>()?;
    let (hub, link) = Hub::udp(listen, options.lane_ports)?;
    let name = format!("UDP {}", SocketAddr::new(listen.ip(), link.port()));
    Ok(Network {
        hub,
        link,
        beacons,
        name,
    })
}

/// Reads an address or a host name, with or without a port.
fn resolve(
    flag: &str,
    text: &str,
    usable: impl Fn(&SocketAddr) -> bool,
) -> Result<SocketAddr, Error> {
    let found = match text.trim_matches(['[', ']']).parse::<IpAddr>() {
        Ok(ip) => Ok(vec![SocketAddr::new(ip, DEFAULT_PORT)].into_iter()),
        Err(_) if text.contains(':') => text.to_socket_addrs(),
        Err(_) => (text, DEFAULT_PORT).to_socket_addrs(),
    };
    let mut found = found
        .map_err(|error| usage(format!("{flag} {text:?}: {error}; give HOST or HOST:PORT")))?;
    found.find(usable).ok_or_else(|| {
        usage(format!(
            "{flag} {text:?} cannot be reached from the address that the daemon listens on; \
             give --listen an address of the same family that other hosts can reach"
        ))
    })
}

fn usage(text: impl Into<String>) -> Error {
    Error::Usage(text.into())
}
