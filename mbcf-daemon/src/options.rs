//! The daemon's command line, over its config file.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::parser::ValueSource;
use clap::{ArgMatches, Command, CommandFactory, FromArgMatches, Parser, ValueHint};

use crate::config;
use crate::error::Error;
use crate::settings::{LinkKind, Settings};

/// The config file that is read unless another is named.
const DEFAULT_CONFIG: &str = "/etc/mbcf/mbcfd.toml";

/// The settings that make sense only for one kind of link.
const OF_LINK: [&str; 4] = ["interface", "listen", "seed", "lane_ports"];

/// Where a daemon runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Host {
    /// On a machine, as its node.
    Machine,
    /// In a lab. It reads no config file unless one is named, since it must not take this machine's,
    /// and it stays dumpable, since the lab finds its processes by looking into them.
    Lab,
}

/// Serves remote memory operations for the tasks of this node.
#[derive(Debug, Parser)]
#[command(name = "mbcfd", version, no_binary_name = true)]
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
    pub config: Option<PathBuf>,

    /// Read no config file
    #[arg(long, conflicts_with = "config")]
    no_config: bool,

    /// Check the settings and print them, without starting
    #[arg(long)]
    pub(crate) check: bool,

    /// What the daemon runs with.
    #[command(flatten)]
    pub settings: Settings,
}

impl Options {
    /// Reads `flags` with `parser`, and takes what they leave out from the config file, which then is
    /// `config`. A flag that is wrong or asks for help ends the process.
    pub(crate) fn gather(
        mut parser: Command,
        flags: &[OsString],
        host: Host,
    ) -> Result<Self, Error> {
        let mut parse = |flags: &[OsString]| {
            let matches = parser.try_get_matches_from_mut(flags);
            matches.unwrap_or_else(|error| error.exit())
        };
        let given = parse(flags);
        let is_wanted = host == Host::Machine && !given.get_flag("no_config");
        // A default file that is there but cannot be read is an error, not an absence.
        let default = Some(PathBuf::from(DEFAULT_CONFIG))
            .filter(|path| is_wanted && path.try_exists().unwrap_or(true));
        let config = given.get_one("config").cloned().or(default);
        let mut all = flags.to_vec();
        if let Some(path) = &config {
            all.splice(..0, in_force(&config::read(path)?, &given));
        }
        // Every other setting is optional or has a default.
        let options = Self::from_arg_matches(&parse(&all)).map_err(|_| {
            Error::Usage(format!(
                "this node has no number; give --node N, or write node = N in {:?}",
                config.as_deref().unwrap_or(DEFAULT_CONFIG.as_ref())
            ))
        })?;
        Ok(Self { config, ..options })
    }
}

/// The settings of the `file` that are not overridden by those `given`, as flags.
fn in_force(file: &ArgMatches, given: &ArgMatches) -> Vec<OsString> {
    let sets =
        |source: &ArgMatches, id: &str| source.value_source(id) > Some(ValueSource::DefaultValue);
    // Choosing another link sets aside what was said of the first.
    let changes_link = sets(given, "link")
        && (sets(file, "link") || sets(file, "interface"))
        && given.get_one::<LinkKind>("link") != file.get_one("link");
    let mut flags = Vec::new();
    for setting in Settings::command().get_arguments() {
        let id = setting.get_id().as_str();
        let is_overridden = sets(given, id) || (changes_link && OF_LINK.contains(&id));
        let values = file.get_raw(id).filter(|_| !is_overridden);
        for value in values.into_iter().flatten() {
            flags.push(format!("--{}={}", id.replace('_', "-"), value.display()).into());
        }
    }
    flags
}
