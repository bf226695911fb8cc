//! Opens the link that the settings ask for.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs};

use mbcf_engine::Config;
use mbcf_os::link::{Hub, Link, LinkError, interface};
use mbcf_proto::link::Address;

use crate::error::Error;
use crate::{LinkKind, Settings};

const DEFAULT_PORT: u16 = 6666;

pub(crate) struct Network {
    pub hub: Hub,
    pub link: Link,
    pub beacons: Vec<Address>,
    /// The UDP address.
    pub listening: Option<Address>,
    /// The interface or address, for people.
    pub name: String,
}

impl Network {
    pub fn open(settings: &Settings) -> Result<Self, Error> {
        let network = match settings.link {
            LinkKind::Ethernet => ethernet(settings)?,
            LinkKind::Udp => udp(settings)?,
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

/// Checks that this host has the interface or the address, without opening either.
pub(crate) fn check(settings: &Settings) -> Result<(), Error> {
    let interfaces = interface::list().map_err(LinkError::from)?;
    if settings.link == LinkKind::Udp {
        let (listen, _) = udp_addresses(settings)?;
        let ip = listen.ip().to_canonical();
        let is_local = interfaces.iter().any(|it| it.addresses.contains(&ip));
        return match is_local || ip.is_unspecified() || ip.is_loopback() {
            true => Ok(()),
            false => Err(LinkError::NotLocal(listen).into()),
        };
    }
    let name = interface_name(settings)?.to_owned();
    match interfaces.iter().find(|interface| interface.name == name) {
        Some(interface) if interface.mac.is_some() => Ok(()),
        Some(_) => Err(LinkError::NotEthernet(name).into()),
        None => {
            let existing = interfaces.into_iter().map(|it| it.name).collect();
            Err(LinkError::NoSuchInterface { name, existing }.into())
        }
    }
}

fn interface_name(settings: &Settings) -> Result<&str, Error> {
    if settings.listen.is_some() || !settings.seed.is_empty() || settings.lane_ports.is_some() {
        return Err(usage(
            "--listen, --seed and --lane-ports are for UDP; add --link udp, or link = \"udp\" to the config file",
        ));
    }
    settings.interface.as_deref().ok_or_else(|| {
        usage("no interface is named; give --interface NAME or --link udp, or set either in the config file")
    })
}

fn ethernet(settings: &Settings) -> Result<Network, Error> {
    let interface = interface_name(settings)?;
    let (hub, link) = Hub::ethernet(interface)?;
    Ok(Network {
        hub,
        link,
        beacons: vec![Address::BROADCAST],
        listening: None,
        name: interface.escape_debug().to_string(),
    })
}

/// What to listen on, and the seeds.
fn udp_addresses(settings: &Settings) -> Result<(SocketAddr, Vec<Address>), Error> {
    if settings.interface.is_some() {
        return Err(usage(
            "--interface is for Ethernet; with --link udp, give --listen ADDRESS",
        ));
    }
    let listen = match &settings.listen {
        Some(text) => resolve("--listen", text, |_| true)?,
        None => SocketAddr::new(Ipv4Addr::LOCALHOST.into(), DEFAULT_PORT),
    };
    let dual_stack = listen.is_ipv6() && listen.ip().is_unspecified();
    let reachable = |seed: &SocketAddr| {
        (dual_stack || seed.is_ipv4() == listen.is_ipv4())
            && (seed.ip().is_loopback() || !listen.ip().is_loopback())
    };
    let seeds = settings
        .seed
        .iter()
        .map(|text| resolve("--seed", text, reachable).map(Address::Udp));
    Ok((listen, seeds.collect::<Result<_, _>>()?))
}

fn udp(settings: &Settings) -> Result<Network, Error> {
    let (listen, beacons) = udp_addresses(settings)?;
    let (hub, link) = Hub::udp(listen, settings.lane_ports)?;
    let listening = SocketAddr::new(listen.ip(), link.port());
    Ok(Network {
        hub,
        link,
        beacons,
        listening: Some(Address::Udp(listening)),
        name: format!("UDP {listening}"),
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
