//! What the daemon runs with. Each setting is a flag, and a key of the config file.

use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgAction, Parser, ValueEnum, ValueHint, value_parser};
use mbcf_engine::seal::Keyring;
use mbcf_proto::NodeId;
use mbcf_proto::attach::{DEFAULT_SOCKET, SOCKET_VARIABLE};
use serde::{Deserialize, Serialize, Serializer};

use crate::error::Error;
use crate::limits::Limits;
use crate::secret;

/// Ports below this take a capability.
pub(crate) const FIRST_OPEN_PORT: u16 = 1024;

/// What carries the frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LinkKind {
    /// Raw frames on one segment; needs CAP_NET_RAW
    Ethernet,
    /// The same frames in UDP datagrams; needs no privilege
    Udp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum LogLevel {
    Error,
    Warning,
    Info,
}

/// The TCP port for streams.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum StreamPort {
    Off,
    #[serde(untagged)]
    Number(u16),
}

/// A daemon's settings. They serialise as a config file, in this order.
#[derive(Clone, Debug, Parser, Serialize)]
#[command(next_help_heading = "Settings")]
#[serde(rename_all = "kebab-case")]
pub struct Settings {
    /// This node's number, from 0 to 65535 and unique in the cluster
    #[arg(long, required = false)]
    #[arg(value_parser = value_parser!(u32).range(..=i64::from(NodeId::MAX.0)))]
    pub(crate) node: u32,

    /// The cluster's name; nodes of other clusters are ignored
    #[arg(long, value_name = "NAME", value_parser = name, default_value = "mbcf")]
    #[arg(display_order = 100)]
    pub(crate) cluster: String,

    /// The cluster's secret, from `mbcfctl keygen`, with which every frame is encrypted and
    /// authenticated. SIGHUP has it read again
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, display_order = 101)]
    #[serde(serialize_with = "path")]
    pub(crate) secret_file: Option<PathBuf>,

    /// Listen on UDP beyond loopback even with no secret
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true)]
    #[arg(action = ArgAction::Set, default_value = "false", default_missing_value = "true")]
    #[arg(hide_default_value = true, hide_possible_values = true)]
    #[arg(display_order = 102)]
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(crate) insecure: bool,

    /// What carries the frames
    #[arg(long, ignore_case = true, default_value = "ethernet")]
    pub link: LinkKind,

    /// The Ethernet interface; may be repeated, with those to fail over to
    #[arg(long, value_parser = name)]
    #[serde(serialize_with = "one_or_many")]
    pub interface: Vec<String>,

    /// The UDP address to listen on [default: 127.0.0.1:6666]
    #[arg(long, value_name = "HOST[:PORT]", value_parser = name)]
    pub(crate) listen: Option<String>,

    /// The UDP address of a node to join through; may be repeated
    #[arg(long, value_name = "HOST[:PORT]", value_delimiter = ',', value_parser = name)]
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) seed: Vec<String>,

    /// The first of 63 UDP ports for direct lanes [default: any free ports]
    #[arg(long, value_name = "PORT", value_parser = value_parser!(u16).range(1..=65473))]
    pub(crate) lane_ports: Option<u16>,

    /// The TCP port for the streams that carry large payloads, or "off" to send those in frames
    /// [default: 6666, or on UDP the port of --listen]
    #[arg(long, value_name = "PORT", value_parser = stream_port)]
    pub(crate) stream_port: Option<StreamPort>,

    /// Where tasks attach
    #[arg(long, value_name = "PATH", env = SOCKET_VARIABLE, default_value = DEFAULT_SOCKET)]
    #[serde(serialize_with = "path")]
    pub socket: PathBuf,

    /// A group whose members may have direct lanes, as root may. They get the secret and, on
    /// Ethernet, can forge and read frames as with CAP_NET_RAW
    #[arg(long, value_name = "GROUP", value_parser = name)]
    pub(crate) direct_group: Option<String>,

    /// The user to become once the link and the socket are open; for a daemon that root starts
    #[arg(long, value_name = "USER", value_parser = name)]
    pub(crate) user: Option<String>,

    /// How long a silent peer is waited for before its operations fail
    #[arg(long, value_name = "TIME", value_parser = timeout, default_value = "10s")]
    #[serde(serialize_with = "time")]
    pub(crate) peer_timeout: Duration,

    /// The least severe lines that are logged
    #[arg(long, value_name = "LEVEL", ignore_case = true, default_value = "info")]
    pub(crate) log_level: LogLevel,

    #[command(flatten)]
    #[serde(flatten)]
    pub(crate) limits: Limits,
}

impl Settings {
    /// Empty if there is no secret file.
    pub(crate) fn keyring(&self) -> Result<Keyring, Error> {
        let keyring = self.secret_file.as_deref().map(secret::read);
        Ok(keyring.transpose()?.unwrap_or_default())
    }

    pub(crate) fn direct_group_id(&self) -> Result<Option<u32>, Error> {
        let group = self.direct_group.as_deref();
        let id = group.map(mbcf_os::process::group_id).transpose();
        id.map_err(|error| Error::Usage(format!("--direct-group: {error}")))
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

/// A path, if there is one, even if it is not UTF-8.
fn path<'a, S: Serializer>(
    path: impl Into<Option<&'a PathBuf>>,
    out: S,
) -> Result<S::Ok, S::Error> {
    path.into().map(|it| it.to_string_lossy()).serialize(out)
}

fn time<S: Serializer>(time: &Duration, out: S) -> Result<S::Ok, S::Error> {
    out.collect_str(&humantime::format_duration(*time))
}

fn one_or_many<S: Serializer>(names: &[String], out: S) -> Result<S::Ok, S::Error> {
    match names {
        [] | [_] => names.first().serialize(out),
        several => several.serialize(out),
    }
}
