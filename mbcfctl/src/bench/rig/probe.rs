//! Descriptions of measurements.

use mbcf_bench::figure::Metric::{self, MbPerS, MedianUs, OpsPerS};
use mbcf_bench::peers::{Traffic, Transport};
use mbcf_bench::test::{Target, Test};
use mbcf_lab::Link;

/// A lab of two nodes on one cable, with a core each.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Network {
    /// What the daemons use. `None` runs none, and leaves the link to a peer.
    pub link: Option<Link>,
    pub mtu: u32,
    pub offload: bool,
    pub secret: bool,
    /// Whether large payloads go on TCP streams.
    pub streams: bool,
    /// Whether the nodes have a second interface, which stays idle.
    pub standby: bool,
    pub loss_percent: f64,
    /// Whether TCP uses Reno, not the system's choice. One that paces, as BBR does, can halve
    /// TCP's rate on so short a link.
    pub reno: bool,
    /// Direct lanes that stay open on each node, and idle.
    pub other_lanes: u8,
}

pub const ETHERNET: Network = Network {
    link: Some(Link::Ethernet),
    mtu: 1500,
    offload: true,
    secret: false,
    streams: true,
    standby: false,
    loss_percent: 0.0,
    reno: true,
    other_lanes: 0,
};
pub const JUMBO: Network = Network {
    mtu: 9000,
    ..ETHERNET
};
pub const UDP: Network = Network {
    link: Some(Link::Udp),
    ..ETHERNET
};

impl Network {
    pub fn without_daemons(self) -> Self {
        let (link, secret, streams) = (None, false, true);
        Self {
            link,
            secret,
            streams,
            ..self
        }
    }

    pub fn frames_only(self) -> Self {
        Self {
            streams: false,
            ..self
        }
    }
}

/// How a task reaches the link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Path {
    Daemon,
    Direct,
}

/// A run of `mbcfctl bench TEST`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Run {
    pub network: Network,
    pub test: Test,
    pub size: usize,
    pub entries: u32,
    pub client: Path,
    pub server: Path,
    pub client_node: u16,
    pub server_node: u16,
    pub target: Target,
}

impl Run {
    pub fn new(network: Network, path: Path, test: Test) -> Self {
        // The data goes the same way as a peer's, since the two cores need not be equally fast.
        let (client_node, server_node) = if test == Test::ReadBw { (2, 1) } else { (1, 2) };
        Self {
            network,
            test,
            size: test.default_size(),
            entries: 1,
            client: path,
            server: path,
            client_node,
            server_node,
            target: Target::Asleep,
        }
    }

    /// What a peer does to match it, and the figure by which the two are compared.
    pub fn work(self) -> (Traffic, Metric) {
        match self.test {
            Test::WriteLat | Test::FifoLat | Test::CallLat => (Traffic::OneWay, MedianUs),
            Test::ReadLat | Test::FaddLat | Test::QueryLat | Test::GetLat => {
                (Traffic::RoundTrip, MedianUs)
            }
            Test::WriteRate => (Traffic::Stream, OpsPerS),
            _ => (Traffic::Stream, MbPerS),
        }
    }

    /// The same work on the best of these transports.
    pub fn over(self, transports: &'static [Transport]) -> Probe {
        Probe::Peer(self.network, transports, self.work().0, self.size)
    }

    /// Whether a stream gains from spinning depends on the machine, so both ways are tried.
    pub fn over_tcp(self) -> Probe {
        match self.work().0 {
            Traffic::Stream => self.over(&[Transport::SpinningTcp, Transport::BlockingTcp]),
            _ => self.over(&[Transport::SpinningTcp]),
        }
    }
}

/// Another project's benchmark.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tool {
    /// A test of `ucx_perftest`.
    Ucx(&'static str),
    /// `fi_pingpong` on the `tcp` provider.
    Libfabric,
}

/// Something that can be measured.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Probe {
    Mbcf(Run),
    /// The best of these transports, each with messages of this size.
    Peer(Network, &'static [Transport], Traffic, usize),
    /// Another project's benchmark, with messages of this size.
    Tool(Network, Tool, usize),
    /// The cost of a daemon with nothing to do.
    Idle,
}
