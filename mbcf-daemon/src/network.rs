//! Opens the link that the settings ask for.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs};

use mbcf_engine::Config;
use mbcf_lane::{Broker, StreamLink};
use mbcf_os::link::{Hub, Link, LinkError, interface};
use mbcf_proto::link::Address;

use crate::error::Error;
use crate::settings::{FIRST_OPEN_PORT, StreamPort};
use crate::{LinkKind, Settings};

/// For UDP and for streams. It needs no privilege, and lies below the ephemeral ports.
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
        let (seal, least_mtu) = match settings.secret_file {
            Some(_) => (mbcf_engine::seal::SEAL, 350),
            None => (0, 300),
        };
        if network.link.max_frame() < Config::MIN_FRAME as usize + seal {
            let name = network.name;
            return Err(usage(format!(
                "the MTU of {name} is too small; raise it to {least_mtu} or more"
            )));
        }
        Ok(network)
    }
}

/// The same settings with each port of a bridge or bond replaced by its master, at which alone
/// frames arrive.
pub(crate) fn with_masters(settings: &Settings) -> Settings {
    let mut interfaces = Vec::new();
    for name in &settings.interface {
        let master = interface::receiver_for(name).unwrap_or_else(|_| name.clone());
        if master != *name {
            log::info!("{name:?} is a port of {master:?}, which is used in its place");
        }
        // A name that is given twice stays so, and is refused.
        if master == *name || !interfaces.contains(&master) {
            interfaces.push(master);
        }
    }
    Settings {
        interface: interfaces,
        ..settings.clone()
    }
}

/// Starts to broker streams unless they are turned off. Also returns their port. `listening` is the
/// UDP address, if that is the link.
pub(crate) fn start_broker(
    settings: &Settings,
    listening: Option<Address>,
) -> Result<Option<(Broker, u16)>, Error> {
    let (link, usual_port) = match listening {
        Some(Address::Udp(socket)) => (StreamLink::Udp(socket.ip()), socket.port()),
        _ => (
            StreamLink::Ethernet(settings.interface.clone()),
            DEFAULT_PORT,
        ),
    };
    let port = match settings.stream_port {
        Some(StreamPort::Off) => return Ok(None),
        Some(StreamPort::Number(port)) => port,
        None if usual_port < FIRST_OPEN_PORT => DEFAULT_PORT,
        None => usual_port,
    };
    let (broker, obstacle) = Broker::start(link, port)?;
    if let Some(obstacle) = obstacle {
        log::info!("large payloads go in frames for now: {obstacle}");
    }
    Ok(Some((broker, port)))
}

/// Checks that this host has the interface or the address, without opening either.
pub(crate) fn check(settings: &Settings) -> Result<(), Error> {
    if settings.link == LinkKind::Ethernet {
        return Ok(Hub::check_ethernet(interface_names(settings)?)?);
    }
    let listen = udp_addresses(settings)?.0;
    let ip = listen.ip().to_canonical();
    let interfaces = interface::list().map_err(LinkError::from)?;
    let is_local = interfaces.iter().any(|it| it.addresses.contains(&ip));
    match is_local || ip.is_unspecified() || ip.is_loopback() {
        true => Ok(()),
        false => Err(LinkError::NotLocal(listen).into()),
    }
}

fn interface_names(settings: &Settings) -> Result<&[String], Error> {
    if settings.listen.is_some() || !settings.seed.is_empty() || settings.lane_ports.is_some() {
        return Err(usage(
            "--listen, --seed and --lane-ports are for UDP; add --link udp, or link = \"udp\" to the config file",
        ));
    }
    Some(&settings.interface[..]).filter(|names| !names.is_empty()).ok_or_else(|| {
        usage("no interface is named; give --interface NAME or --link udp, or set either in the config file")
    })
}

fn ethernet(settings: &Settings) -> Result<Network, Error> {
    let interfaces = interface_names(settings)?;
    let (hub, link) = Hub::ethernet(interfaces)?;
    Ok(Network {
        beacons: hub.settings().rails().map(Address::broadcast).collect(),
        hub,
        link,
        listening: None,
        name: interfaces.join(" and ").escape_debug().to_string(),
    })
}

/// What to listen on, and the seeds.
fn udp_addresses(settings: &Settings) -> Result<(SocketAddr, Vec<Address>), Error> {
    if !settings.interface.is_empty() {
        return Err(usage(
            "--interface is for Ethernet; with --link udp, give --listen ADDRESS",
        ));
    }
    let listen = match &settings.listen {
        Some(text) => resolve("--listen", text, |_| true)?,
        None => SocketAddr::new(Ipv4Addr::LOCALHOST.into(), DEFAULT_PORT),
    };
    if !(listen.ip().to_canonical().is_loopback()
        || settings.secret_file.is_some()
        || settings.insecure)
    {
        return Err(usage(format!(
            "with no secret, whoever can reach {listen} could send commands; give --secret-file \
             a file from `mbcfctl keygen`, or --insecure on a network that you trust"
        )));
    }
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
