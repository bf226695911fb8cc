//! What the daemon runs with: its flags, over its config file, over the defaults.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::ValueEnum;
use mbcf_engine::seal::Keyring;
use mbcf_proto::NodeId;
use mbcf_proto::attach::DEFAULT_SOCKET;
use toml::Value;

use crate::error::Error;
use crate::limits::Limits;
use crate::options::{Choices, LinkKind, LogLevel, Options, StreamPort};
use crate::{config, secret};

/// The config file that is read unless another is named.
const DEFAULT_CONFIG: &str = "/etc/mbcf/mbcfd.toml";

/// A daemon's settings. They print as a config file.
#[derive(Clone, Debug)]
pub struct Settings {
    /// The config file that was read.
    pub file: Option<PathBuf>,
    /// What carries the frames.
    pub link: LinkKind,
    /// The Ethernet interfaces, best first.
    pub interface: Vec<String>,
    /// Where tasks attach.
    pub socket: PathBuf,
    pub(crate) node: NodeId,
    pub(crate) listen: Option<String>,
    pub(crate) seed: Vec<String>,
    pub(crate) lane_ports: Option<u16>,
    pub(crate) stream_port: Option<StreamPort>,
    pub(crate) cluster: String,
    pub(crate) secret_file: Option<PathBuf>,
    pub(crate) insecure: bool,
    pub(crate) direct_group: Option<String>,
    pub(crate) peer_timeout: Duration,
    pub(crate) log_level: LogLevel,
    pub(crate) user: Option<String>,
    pub(crate) limits: Limits,
    pub(crate) is_in_lab: bool,
}

impl Settings {
    pub(crate) fn gather(options: &Options) -> Result<Self, Error> {
        // A default file that is there but cannot be read is an error, not an absence.
        let default = Some(Path::new(DEFAULT_CONFIG))
            .filter(|path| !options.no_config && path.try_exists().unwrap_or(true));
        let file = options.config.as_deref().or(default);
        let from_file = file.map_or_else(|| Ok(Choices::default()), config::read)?;
        let chosen = options.choices.clone().over(from_file);
        let node = chosen.node.ok_or_else(|| {
            Error::Usage(format!(
                "this node has no number; give --node N, or write node = N in {:?}",
                file.unwrap_or(DEFAULT_CONFIG.as_ref())
            ))
        })?;
        Ok(Self {
            file: file.map(Into::into),
            node: NodeId(node),
            link: chosen.link.unwrap_or_default(),
            interface: chosen.interface,
            listen: chosen.listen,
            seed: chosen.seed,
            lane_ports: chosen.lane_ports,
            stream_port: chosen.stream_port,
            socket: chosen.socket.unwrap_or_else(|| DEFAULT_SOCKET.into()),
            cluster: chosen.cluster.unwrap_or_else(|| "mbcf".into()),
            secret_file: chosen.secret_file,
            insecure: chosen.insecure.unwrap_or(false),
            direct_group: chosen.direct_group,
            peer_timeout: chosen.peer_timeout.unwrap_or(Duration::from_secs(10)),
            log_level: chosen.log_level.unwrap_or(LogLevel::Info),
            user: chosen.user,
            limits: chosen.limits,
            is_in_lab: options.is_in_lab,
        })
    }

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

impl fmt::Display for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = |text: &dyn fmt::Display| Some(Value::from(text.to_string()));
        let optional = |text: &Option<String>| text.clone().map(Value::from);
        let seeds = (!self.seed.is_empty()).then(|| self.seed.clone().into());
        let interface = match self.interface.as_slice() {
            [] => None,
            [only] => text(only),
            several => Some(several.to_vec().into()),
        };
        let secret_file = self.secret_file.as_ref();
        let level = self.log_level.to_possible_value();
        let stream_port = self.stream_port.map(|port| match port {
            StreamPort::Off => "off".into(),
            StreamPort::Number(port) => u32::from(port).into(),
        });
        let lines = [
            ("node", Some(self.node.0.into())),
            ("cluster", text(&self.cluster)),
            (
                "secret-file",
                secret_file.and_then(|path| text(&path.display())),
            ),
            ("insecure", self.insecure.then_some(true.into())),
            ("link", text(&self.link)),
            ("interface", interface),
            ("listen", optional(&self.listen)),
            ("seed", seeds),
            ("lane-ports", self.lane_ports.map(|it| u32::from(it).into())),
            ("stream-port", stream_port),
            ("socket", text(&self.socket.display())),
            ("direct-group", optional(&self.direct_group)),
            ("user", optional(&self.user)),
            (
                "peer-timeout",
                text(&humantime::format_duration(self.peer_timeout)),
            ),
            ("log-level", level.map(|level| level.get_name().into())),
        ];
        let mut lines = lines.into_iter().chain(self.limits.lines());
        lines.try_for_each(|(key, value)| match value {
            Some(value) => writeln!(f, "{key} = {value}"),
            None => Ok(()),
        })
    }
}
