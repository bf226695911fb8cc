//! Hosts on one switch, in virtual time.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::{IpAddr, SocketAddr};

use fastrand::Rng;
use mbcf_engine::{Config, Nanos};
use mbcf_proto::link::{Address, ETHERNET_HEADER, LANE_OFFSET, MAX_FRAME, Rail, Wire};

use crate::{NetworkFaults, SharedStreams, StreamFaults};

const LATENCY: Nanos = Nanos::micros(5);
const ARCHIVE: usize = 512;

/// The UDP port of lane 0. The other lanes follow it.
pub(crate) const FIRST_PORT: u16 = 7000;

/// The kind of network.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Link {
    /// One address a host, and broadcast.
    Ethernet,
    /// One port a lane. Host 0 is the seed.
    Udp,
}

impl Link {
    /// The address of a host's lane.
    pub fn address(self, host: usize, lane: u8) -> Address {
        let [high, low] = (host as u16).to_be_bytes();
        match self {
            Self::Ethernet => Address::Mac([2, 0, 0, 0, high, low], Rail::FIRST),
            Self::Udp => Address::Udp(SocketAddr::from((
                [10, 0, high, low],
                FIRST_PORT + u16::from(lane),
            ))),
        }
    }
}

/// A frame on its way.
#[derive(Clone, Debug)]
pub struct Packet {
    /// The host that it is for.
    pub host: usize,
    /// The lane that it is for.
    pub lane: u8,
    /// Its sender.
    pub from: Address,
    /// The frame.
    pub bytes: Vec<u8>,
}

/// The switch, and the frames in it.
pub struct Network {
    /// Its kind.
    pub link: Link,
    /// Its faults.
    pub network_faults: NetworkFaults,
    /// The TCP streams that cross it.
    pub streams: SharedStreams,
    /// The largest frame that passes, whatever the hosts believe.
    pub mtu: usize,
    /// How long a byte takes to leave the switch for a host.
    pub nanos_per_byte: u64,
    /// Pairs of hosts, from and to, between which nothing passes.
    pub cuts: BTreeSet<(usize, usize)>,
    /// Broadcasts pass only to and from host 0, so the others do not learn of each other.
    pub is_star: bool,
    /// On Ethernet, how many interfaces each host has. Each leads to a switch of its own.
    pub rails: u8,
    /// The hosts' interfaces that pass nothing.
    pub unplugged: BTreeSet<(usize, Rail)>,
    /// If there is one, it gets every frame that is sent, even to no host.
    pub wiretap: Option<Vec<Packet>>,
    /// A sample of all the frames that were ever sent.
    pub archive: Vec<Packet>,
    /// By time of arrival, then by order of sending.
    in_flight: BTreeMap<(Nanos, u64), Packet>,
    /// When each frame in a host's queue will have left it.
    queues: Vec<VecDeque<Nanos>>,
    scheduled: u64,
    random: Rng,
}

impl Network {
    pub(crate) fn new(link: Link, random: Rng) -> Self {
        Self {
            streams: SharedStreams::new(random.clone().fork()),
            link,
            network_faults: NetworkFaults::default(),
            mtu: MAX_FRAME,
            nanos_per_byte: 1,
            cuts: BTreeSet::new(),
            is_star: false,
            rails: 1,
            unplugged: BTreeSet::new(),
            wiretap: None,
            archive: Vec::new(),
            in_flight: BTreeMap::new(),
            queues: Vec::new(),
            scheduled: 0,
            random,
        }
    }

    /// Ends the faults and the partitions.
    pub fn heal(&mut self) {
        self.network_faults = NetworkFaults::default();
        self.streams.lock().faults = StreamFaults::default();
        self.cuts.clear();
        self.unplugged.clear();
    }

    pub(crate) fn beacons(&self) -> Vec<Address> {
        match self.link {
            Link::Ethernet => (0..self.rails).map(Rail).map(Address::broadcast).collect(),
            Link::Udp => vec![self.link.address(0, 0)],
        }
    }

    /// Has a packet arrive at the time `at`, whatever the faults.
    pub fn schedule(&mut self, at: Nanos, packet: Packet) {
        self.scheduled += 1;
        self.in_flight.insert((at, self.scheduled), packet);
    }

    pub(crate) fn add_host(&mut self) -> usize {
        self.queues.push(VecDeque::new());
        self.queues.len() - 1
    }

    pub(crate) fn next_arrival(&self) -> Nanos {
        self.in_flight
            .keys()
            .next()
            .map_or(Nanos::NEVER, |key| key.0)
            .min(self.streams.lock().next_event())
    }

    /// Moves the streams on to `now`, and gives `wake` each engine that has news of one.
    pub(crate) fn advance_streams(&self, now: Nanos, wake: impl FnMut((usize, u8))) {
        let mut streams = self.streams.lock();
        if !self.cuts.is_empty() || !self.unplugged.is_empty() {
            let is_unplugged = |host| self.unplugged.contains(&(host, Rail::FIRST));
            streams.stall_cut(|from, to| self.cuts.contains(&(from, to)) || is_unplugged(from));
        }
        streams.advance(now, wake);
    }

    pub(crate) fn take_arrival(&mut self, now: Nanos) -> Option<Packet> {
        let first = self.in_flight.first_entry()?;
        (first.key().0 <= now).then(|| first.remove())
    }

    fn happens(&mut self, percent: u32) -> bool {
        percent > 0 && self.random.u32(..100) < percent
    }

    fn carry(&mut self, now: Nanos, sender: usize, packet: Packet) {
        if let Some(wiretap) = &mut self.wiretap {
            wiretap.push(packet.clone());
        }
        let is_unplugged = |host| self.unplugged.contains(&(host, packet.from.rail()));
        let is_cut = self.cuts.contains(&(sender, packet.host))
            || is_unplugged(sender)
            || is_unplugged(packet.host);
        if packet.host >= self.queues.len() || packet.bytes.len() > self.mtu || is_cut {
            return;
        }
        self.remember(&packet);
        if self.happens(self.network_faults.replay) {
            let old = self.archive[self.random.usize(..self.archive.len())].clone();
            self.schedule(now + LATENCY, old);
        }
        let Some(leaves_at) = self.enqueue(now, &packet) else {
            return;
        };
        if self.happens(self.network_faults.duplication) {
            self.deliver(leaves_at, packet.clone());
        }
        self.deliver(leaves_at, packet);
    }

    /// Old frames are replaced ever more rarely, so the handshakes stay in the sample.
    fn remember(&mut self, packet: &Packet) {
        if self.archive.len() < ARCHIVE {
            self.archive.push(packet.clone());
        } else if let Some(old) = self
            .archive
            .get_mut(self.random.u64(..=self.scheduled) as usize)
        {
            old.clone_from(packet);
        }
    }

    fn enqueue(&mut self, now: Nanos, packet: &Packet) -> Option<Nanos> {
        let queue = &mut self.queues[packet.host];
        queue.drain(..queue.partition_point(|leaves_at| *leaves_at <= now));
        if self
            .network_faults
            .queue
            .is_some_and(|limit| queue.len() >= limit)
        {
            return None;
        }
        let leaves_at =
            *queue.back().unwrap_or(&now) + Nanos(packet.bytes.len() as u64 * self.nanos_per_byte);
        queue.push_back(leaves_at);
        Some(leaves_at)
    }

    fn deliver(&mut self, leaves_at: Nanos, mut packet: Packet) {
        let (network_faults, mut at) = (self.network_faults, leaves_at + LATENCY);
        if self.happens(network_faults.loss) {
            return;
        }
        if self.happens(network_faults.reordering) {
            at += Nanos(self.random.u64(..200_000));
        }
        if self.happens(network_faults.delay) {
            let longest = match self.random.u8(..8) {
                0 => Config::PEER_TIMEOUT * 3,
                _ => Nanos::millis(300),
            };
            at += Nanos(self.random.u64(..longest.0));
        }
        if self.happens(network_faults.corruption) {
            let byte = self.random.usize(ETHERNET_HEADER..packet.bytes.len());
            packet.bytes[byte] ^= 1 << self.random.u8(..8);
        }
        if self.happens(network_faults.padding) {
            let count = self.random.usize(1..64);
            packet.bytes.extend((0..count).map(|_| self.random.u8(..)));
        }
        self.schedule(at, packet);
    }
}

/// One engine's way into the network, at one instant.
pub(crate) struct Tap<'a> {
    pub network: &'a mut Network,
    pub now: Nanos,
    pub host: usize,
    pub lane: u8,
}

impl Tap<'_> {
    fn send_one(&mut self, to: Address, frame: &[u8]) {
        let (network, now, sender) = (&mut *self.network, self.now, self.host);
        let from = network.link.address(sender, self.lane);
        let from = from.mac().map_or(from, |mac| Address::Mac(mac, to.rail()));
        let packet = |host, lane| Packet {
            host,
            lane,
            from,
            bytes: frame.to_vec(),
        };
        match to {
            // Shared memory has no faults.
            Address::Neighbour(lane) => {
                let from = Address::Neighbour(self.lane);
                return network.schedule(
                    now + Nanos(500),
                    Packet {
                        from,
                        ..packet(sender, lane)
                    },
                );
            }
            Address::Mac([0xff, ..], _) => {
                let is_spoke = network.is_star && sender != 0;
                let hosts = if is_spoke { 1 } else { network.queues.len() };
                for host in (0..hosts).filter(|host| *host != sender) {
                    network.carry(now, sender, packet(host, frame[LANE_OFFSET]));
                }
            }
            Address::Mac([.., high, low], _) => {
                let host = u16::from_be_bytes([high, low]).into();
                network.carry(now, sender, packet(host, frame[LANE_OFFSET]))
            }
            Address::Udp(socket) => {
                let lane = u8::try_from(socket.port().wrapping_sub(FIRST_PORT));
                if let (IpAddr::V4(ip), Ok(lane)) = (socket.ip(), lane) {
                    network.carry(now, sender, packet((ip.to_bits() as u16).into(), lane));
                }
            }
        }
        if network.happens(network.network_faults.echo) {
            let lane = [self.lane, frame[LANE_OFFSET]][network.random.usize(..2)];
            network.schedule(now + LATENCY, packet(sender, lane));
        }
    }
}

impl Wire for Tap<'_> {
    fn mac(&self, _: Rail) -> [u8; 6] {
        let address = self.network.link.address(self.host, self.lane);
        address.mac().unwrap_or_default()
    }

    fn send(&mut self, to: Address, frames: &mut [&mut [u8]]) -> usize {
        assert!(frames.len() <= Self::BATCH, "the batch is too long");
        let taken = match self
            .network
            .happens(self.network.network_faults.backpressure)
        {
            true => self.network.random.usize(..=frames.len()),
            false => frames.len(),
        };
        frames[..taken]
            .iter()
            .for_each(|frame| self.send_one(to, frame));
        taken
    }
}
