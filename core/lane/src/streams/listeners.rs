//! Where a node's streams start and end: its addresses, and a listening socket for each interface.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};

use mbcf_os::link::interface;
use mbcf_os::link::tcp::{Binding, Listener, Stream};
use mbcf_os::poll::Poller;
use mbcf_proto::link::Rail;
use mbcf_proto::stream::{Obstacle, Offer};

/// What a node's frames travel on. Its streams keep to the same.
#[derive(Clone, Debug)]
pub enum StreamLink {
    /// These interfaces, by rail.
    Ethernet(Vec<String>),
    /// This address.
    Udp(IpAddr),
}

/// Interfaces come and go and change their addresses, so each is looked up when it is needed.
pub(super) struct Listeners {
    link: StreamLink,
    port: u16,
    /// By rail, each with the index of its interface.
    open: [Option<(Listener, u32)>; Rail::COUNT],
}

impl Listeners {
    pub fn new(link: StreamLink, port: u16) -> Self {
        let open = Default::default();
        Self { link, port, open }
    }

    /// How many rails the node has.
    pub fn rails(&self) -> usize {
        match &self.link {
            StreamLink::Ethernet(names) => names.len(),
            StreamLink::Udp(_) => 1,
        }
    }

    fn binding(&self, rail: usize) -> Result<Binding, Obstacle> {
        let name = match &self.link {
            StreamLink::Udp(ip) => return Ok(Binding::Address(*ip)),
            StreamLink::Ethernet(names) => names.get(rail).ok_or(Obstacle::NoAddress)?,
        };
        let mut all = interface::list().map_err(|_| Obstacle::Limit)?.into_iter();
        let fit = all.find(|it| it.name == *name && !it.addresses.is_empty());
        fit.map(Binding::Interface).ok_or(Obstacle::NoAddress)
    }

    /// Makes sure of a listener on a rail, which `poller` then reports as `token`. Returns an
    /// offer of it that lacks only a cookie.
    pub fn offer(&mut self, rail: usize, poller: &Poller, token: u64) -> Result<Offer, Obstacle> {
        let binding = self.binding(rail)?;
        let current = self.open.get_mut(rail).ok_or(Obstacle::NoAddress)?;
        let (addresses, index) = match &binding {
            Binding::Interface(interface) => (&interface.addresses[..], interface.index),
            // The peer uses the address that it has our frames from.
            Binding::Address(_) => (&[][..], 0),
        };
        if current.as_ref().is_none_or(|(_, known)| *known != index) {
            let listener = Listener::bind(&binding, self.port).map_err(obstacle)?;
            poller.add(&listener, token).map_err(obstacle)?;
            if let Some((stale, _)) = current.replace((listener, index)) {
                poller.remove(stale);
            }
        }
        let mut offer = Offer::default().at(addresses);
        offer.port = self.port.into();
        Ok(offer)
    }

    pub fn accept(&self, rail: usize) -> io::Result<Stream> {
        let listener = self.open.get(rail).and_then(Option::as_ref);
        listener.ok_or(ErrorKind::WouldBlock)?.0.accept()
    }

    /// Starts to connect to the first of an offer's addresses whose family we have too.
    pub fn connect(&self, rail: usize, offer: &Offer) -> Result<Stream, Obstacle> {
        let binding = self.binding(rail)?;
        let is_reachable = |theirs: &IpAddr| match &binding {
            Binding::Interface(interface) => {
                let mut ours = interface.addresses.iter();
                !theirs.is_loopback() && ours.any(|ours| ours.is_ipv4() == theirs.is_ipv4())
            }
            Binding::Address(_) => true,
        };
        let ip = offer.addresses().find(is_reachable);
        let to = SocketAddr::new(ip.ok_or(Obstacle::PeerNoAddress)?, offer.port.get());
        Stream::connect(&binding, to).map_err(obstacle)
    }
}

/// What a socket's error means for a stream.
pub(super) fn obstacle(error: io::Error) -> Obstacle {
    match error.kind() {
        ErrorKind::AddrInUse => Obstacle::PortTaken,
        ErrorKind::AddrNotAvailable => Obstacle::NoAddress,
        ErrorKind::ConnectionRefused | ErrorKind::ConnectionReset | ErrorKind::PermissionDenied => {
            Obstacle::Refused
        }
        ErrorKind::HostUnreachable | ErrorKind::NetworkUnreachable | ErrorKind::NetworkDown => {
            Obstacle::Unanswered
        }
        _ => Obstacle::Limit,
    }
}
