//! How a task attaches.

use std::env;
use std::path::{self, PathBuf};

use mbcf_proto::attach::{Ask, DEFAULT_SOCKET, SOCKET_VARIABLE};

use crate::backend::Backend;
use crate::control::Control;
use crate::session::Session;
use crate::{Error, Result, Task};

const DIRECT_VARIABLE: &str = "MBCF_DIRECT";

/// Choices for attaching. What is not set here comes from the environment.
#[derive(Clone, Debug, Default)]
pub struct Options {
    socket: Option<PathBuf>,
    direct: Option<bool>,
    unprivileged: bool,
}

impl Options {
    /// No choices made.
    pub fn new() -> Self {
        Self::default()
    }

    /// The daemon's socket, in place of `MBCF_SOCKET` or `/run/mbcf/mbcfd.sock`.
    #[must_use]
    pub fn socket(mut self, path: impl Into<PathBuf>) -> Self {
        self.socket = Some(path.into());
        self
    }

    /// Whether to ask for a direct lane, in place of `MBCF_DIRECT`. The task then sends and
    /// receives its own frames. The daemon grants this to root and to one named group.
    #[must_use]
    pub fn direct(mut self, direct: bool) -> Self {
        self.direct = Some(direct);
        self
    }

    /// Gives up kernel commands, which a task of root's may otherwise send.
    #[must_use]
    pub fn unprivileged(mut self) -> Self {
        self.unprivileged = true;
        self
    }

    /// The socket that [`Options::attach`] would use.
    pub fn socket_path(&self) -> PathBuf {
        let from_environment = || env::var_os(SOCKET_VARIABLE).filter(|path| !path.is_empty());
        let chosen = self
            .socket
            .clone()
            .or_else(|| from_environment().map(PathBuf::from));
        chosen.unwrap_or_else(|| DEFAULT_SOCKET.into())
    }

    /// Attaches a new task.
    pub fn attach(&self) -> Result<Task> {
        mbcf_os::process::watch_forks();
        let direct = self.direct.map_or_else(direct_from_environment, Ok)?;
        let socket = self.socket_path();
        let control = Control::connect(&socket)?;
        let rights = u64::from(self.unprivileged) * Ask::UNPRIVILEGED;
        let attached = if direct {
            Backend::attach_direct(&control, rights)
        } else {
            Backend::attach(&control, rights)
        }?;
        // The directory connects again later, perhaps from another working directory.
        let socket = path::absolute(&socket).unwrap_or(socket);
        Ok(Task::new(Session::new(socket, control, attached)))
    }
}

fn direct_from_environment() -> Result<bool> {
    let value = env::var_os(DIRECT_VARIABLE).unwrap_or_default();
    match value.to_string_lossy().to_ascii_lowercase().as_str() {
        "1" | "true" | "yes" | "on" => Ok(true),
        "" | "0" | "false" | "no" | "off" => Ok(false),
        _ => Err(Error::invalid(format_args!(
            "{DIRECT_VARIABLE} is {value:?}; set it to 1 or 0"
        ))),
    }
}
