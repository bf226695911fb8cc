//! The daemon's command line. Each setting is also a key of the config file.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Parser, ValueEnum, ValueHint, value_parser};
use mbcf_proto::NodeId;
use mbcf_proto::attach::SOCKET_VARIABLE;
use serde::{Deserialize, Serialize};

use crate::limits::Limits;

/// Ports below this take a capability.
pub(crate) const FIRST_OPEN_PORT: u16 = 1024;

/// What carries the frames.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LinkKind {
    /// Raw frames on one segment; needs CAP_NET_RAW
    #[default]
    Ethernet,
    /// The same frames in UDP datagrams; needs no privilege
    Udp,
}

impl fmt::Display for LinkKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Ethernet => "ethernet",
            Self::Udp => "udp",
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum LogLevel {
    Error,
    Warning,
    Info,
}

/// The TCP port for streams.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum StreamPort {
    Off,
    Number(u16),
}

/// Serves remote memory operations for the tasks of this node.
#[derive(Clone, Debug, Default, Parser)]
#[command(name = "mbcfd", version)]
#[command(
    after_help = "Each setting is also a key of the config file, as in: node = 1. A flag overrides the file.

Examples:
  mbcfd --interface eth1 --node 1
  mbcfd --link udp --listen 10.0.0.2 --seed 10.0.0.1 --secret-file ./secret --node 2
  mbcfd --config ./mbcfd.toml --check"
)]
pub struct Options {
    /// The config file [default: /etc/mbcf/mbcfd.toml, if it exists]
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub(crate) config: Option<PathBuf>,

    /// Read no config file
    #[arg(long, conflicts_with = "config")]
    pub(crate) no_config: bool,

    /// Check the settings and print them, without starting
    #[arg(long)]
    pub(crate) check: bool,

    #[arg(skip)]
    pub(crate) is_in_lab: bool,

    #[command(flatten)]
    pub(crate) choices: Choices,
}

impl Options {
    /// For a lab's daemon. It reads no config file unless one is named, since it must not take this
    /// machine's, and it stays dumpable, since the lab finds its processes by looking into them.
    #[must_use]
    pub fn in_lab(mut self) -> Self {
        self.is_in_lab = true;
        self.no_config = self.config.is_none();
        self
    }
}

// What one source says, be it the command line or the file.
#[derive(Clone, Debug, Default, Parser)]
#[command(next_help_heading = "Settings")]
pub(crate) struct Choices {
    /// This node's number, from 0 to 65535 and unique in the cluster
    #[arg(long, value_parser = value_parser!(u32).range(..=i64::from(NodeId::MAX.0)))]
    pub node: Option<u32>,

    /// What carries the frames [default: ethernet]
    #[arg(long, value_enum, ignore_case = true)]
    pub link: Option<LinkKind>,

    /// The Ethernet interface; may be repeated, with those to fail over to
    #[arg(long, value_parser = name)]
    pub interface: Vec<String>,

    /// The UDP address to listen on [default: 127.0.0.1:6666]
    #[arg(long, value_name = "HOST[:PORT]", value_parser = name)]
    pub listen: Option<String>,

    /// The UDP address of a node to join through; may be repeated
    #[arg(long, value_name = "HOST[:PORT]", value_delimiter = ',', value_parser = name)]
    pub seed: Vec<String>,

    /// The first of 63 UDP ports for direct lanes [default: any free ports]
    #[arg(long, value_name = "PORT", value_parser = value_parser!(u16).range(1..=65473))]
    pub lane_ports: Option<u16>,

    /// The TCP port for the streams that carry large payloads, or "off" to send those in frames
    /// [default: 6666, or on UDP the port of --listen]
    #[arg(long, value_name = "PORT", value_parser = stream_port)]
    pub stream_port: Option<StreamPort>,

    /// Where tasks attach [default: /run/mbcf/mbcfd.sock]
    #[arg(long, value_name = "PATH", env = SOCKET_VARIABLE)]
    pub socket: Option<PathBuf>,

    /// The cluster's name; nodes of other clusters are ignored [default: mbcf]
    #[arg(long, value_name = "NAME", value_parser = name)]
    pub cluster: Option<String>,

    /// The cluster's secret, from `mbcfctl keygen`, with which every frame is encrypted and
    /// authenticated. SIGHUP has it read again
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    pub secret_file: Option<PathBuf>,

    /// Listen on UDP beyond loopback even with no secret
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "true", hide_possible_values = true)]
    pub insecure: Option<bool>,

    /// A group whose members may have direct lanes, as root may. They get the secret and, on
    /// Ethernet, can forge and read frames as with CAP_NET_RAW
    #[arg(long, value_name = "GROUP", value_parser = name)]
    pub direct_group: Option<String>,

    /// The user to become once the link and the socket are open; for a daemon that root starts
    #[arg(long, value_name = "USER", value_parser = name)]
    pub user: Option<String>,

    /// How long a silent peer is waited for before its operations fail [default: 10s]
    #[arg(long, value_name = "TIME", value_parser = timeout)]
    pub peer_timeout: Option<Duration>,

    /// The least severe lines that are logged [default: info]
    #[arg(long, value_name = "LEVEL", value_enum, ignore_case = true)]
    pub log_level: Option<LogLevel>,

    #[command(flatten)]
    pub limits: Limits,
}

impl Choices {
    /// Fills in what is not chosen here from `under`.
    pub fn over(self, mut under: Self) -> Self {
        // Choosing another link sets aside what was said of the first.
        let their_link = under.link.unwrap_or(match under.interface.is_empty() {
            false => LinkKind::Ethernet,
            true => self.link.unwrap_or_default(),
        });
        if self.link.is_some_and(|link| link != their_link) {
            (under.listen, under.lane_ports) = (None, None);
            under.interface.clear();
            under.seed.clear();
        }
        let either = |ours: Vec<String>, theirs| if ours.is_empty() { theirs } else { ours };
        Self {
            node: self.node.or(under.node),
            link: self.link.or(under.link),
            interface: either(self.interface, under.interface),
            listen: self.listen.or(under.listen),
            seed: either(self.seed, under.seed),
            lane_ports: self.lane_ports.or(under.lane_ports),
            stream_port: self.stream_port.or(under.stream_port),
            socket: self.socket.or(under.socket),
            cluster: self.cluster.or(under.cluster),
            secret_file: self.secret_file.or(under.secret_file),
            insecure: self.insecure.or(under.insecure),
            direct_group: self.direct_group.or(under.direct_group),
            peer_timeout: self.peer_timeout.or(under.peer_timeout),
            log_level: self.log_level.or(under.log_level),
            user: self.user.or(under.user),
            limits: self.limits.over(under.limits),
        }
    }
}

/// A space that nobody can see would put a node in a cluster of its own.
fn name(text: &str) -> Result<String, &'static str> {
    match text.trim() {
        "" => Err("give a name that is not empty"),
        name if name.chars().any(char::is_control) => Err("give a name with no control character"),
        name => Ok(name.into()),
    }
}

fn timeout(text: &str) -> Result<Duration, String> {
    let range = Duration::from_millis(500)..=Duration::from_secs(3600);
    let time = humantime::parse_duration(text)
        .ok()
        .filter(|time| range.contains(time));
    time.ok_or_else(|| "give a time from 500ms to 1h, with its unit".into())
}

/// The port is bound again when an interface is made anew, by when the daemon has no privilege.
fn stream_port(text: &str) -> Result<StreamPort, &'static str> {
    match text.trim() {
        word if word.eq_ignore_ascii_case("off") => Ok(StreamPort::Off),
        number => {
            let port = number.parse().ok().filter(|port| *port >= FIRST_OPEN_PORT);
            let port = port.ok_or("give a port from 1024 to 65535, or \"off\"");
            port.map(StreamPort::Number)
        }
    }
}
