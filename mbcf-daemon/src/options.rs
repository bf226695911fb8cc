//! The daemon's command line.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Parser, ValueEnum, value_parser};
use mbcf_proto::NodeId;
use mbcf_proto::attach::{DEFAULT_SOCKET, SOCKET_VARIABLE};

/// What carries the frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum LinkKind {
    /// Raw frames on one interface; needs CAP_NET_RAW
    Ethernet,
    /// The same frames in UDP datagrams; needs no privilege
    Udp,
}

/// Serves remote memory operations for the tasks of this node.
#[derive(Clone, Debug, Parser)]
#[command(name = "mbcfd", version)]
#[command(after_help = "Examples:
  mbcfd --interface e0 --node 1
  mbcfd --link udp --listen 10.0.0.2 --seed 10.0.0.1 --node 2")]
pub struct Options {
    /// This node's number, unique in the cluster
    #[arg(long, value_parser = value_parser!(u32).range(..=i64::from(NodeId::MAX.0)))]
    pub(crate) node: u32,

    /// What carries the frames
    #[arg(long, value_enum, default_value = "ethernet")]
    pub(crate) link: LinkKind,

    /// The Ethernet interface
    #[arg(long)]
    pub(crate) interface: Option<String>,

    /// The UDP address to listen on [default: 127.0.0.1:6666]
    #[arg(long, value_name = "HOST[:PORT]")]
    pub(crate) listen: Option<String>,

    /// The UDP address of a node to join through; may be repeated
    #[arg(long, value_name = "HOST[:PORT]", value_delimiter = ',')]
    pub(crate) seed: Vec<String>,

    /// The first of 63 UDP ports for direct lanes [default: any free ports]
    #[arg(long, value_name = "PORT", value_parser = value_parser!(u16).range(1..=65473))]
    pub(crate) lane_ports: Option<u16>,

    /// Where tasks attach
    #[arg(long, env = SOCKET_VARIABLE, default_value = DEFAULT_SOCKET)]
    pub(crate) socket: PathBuf,

    /// The cluster's name; nodes of other clusters are ignored
    #[arg(long, default_value = "mbcf")]
    pub(crate) cluster: String,

    /// A group whose members may have direct lanes, as root may. On Ethernet they can then
    /// forge and read frames, as with CAP_NET_RAW
    #[arg(long, value_name = "GROUP")]
    pub(crate) direct_group: Option<String>,

    /// How long a silent peer is waited for before its operations fail
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = timeout)]
    pub(crate) peer_timeout: Duration,
}

fn timeout(text: &str) -> Result<Duration, String> {
    let range = Duration::from_millis(500)..=Duration::from_secs(3600);
    let time = humantime::parse_duration(text)
        .ok()
        .filter(|time| range.contains(time));
    time.ok_or_else(|| "give a time from 500ms to 1h, with its unit".into())
}
