//! How a task attaches.

use std::env;
use std::io::{self, Write};
use std::path::{self, Path, PathBuf};
use std::sync::Once;

use mbcf_engine::seal::erasing_stack;
use mbcf_proto::attach::{Ask, DEFAULT_SOCKET, SOCKET_VARIABLE};

use crate::backend::Backend;
use crate::control::Control;
use crate::session::Session;
use crate::{Error, Result, Task};

const DIRECT_VARIABLE: &str = "MBCF_DIRECT";

/// It is not a value of `MBCF_DIRECT`, which a program with an older library would refuse.
const PREFER_VARIABLE: &str = "MBCF_PREFER_DIRECT";

/// The stack in which starting a lane leaves copies of the cluster's secrets, with room to spare.
const ATTACHING: usize = 48 << 10;

/// Choices for attaching. What is not set here comes from the environment.
#[derive(Clone, Debug, Default)]
pub struct Options {
    socket: Option<PathBuf>,
    direct: Option<bool>,
    unprivileged: bool,
}

impl Options {
    /// How a task begins the line that says it got no lane. A launcher passes on only the first.
    #[doc(hidden)]
    pub const NO_LANE_NOTICE: &str = "mbcf: using the daemon, which is slower than a direct lane: ";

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

    /// Whether to ask for a direct lane, in place of `MBCF_DIRECT` and `MBCF_PREFER_DIRECT`. The
    /// task then sends and receives its own frames. The daemon grants this to root and to one
    /// named group.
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
        let socket = self.socket_path();
        let choice = self
            .direct
            .map(Ok)
            .or_else(|| switch(DIRECT_VARIABLE).transpose());
        if let Some(direct) = choice {
            return self.attach_at(&socket, direct?);
        }
        let is_quiet = env::var_os(PREFER_VARIABLE).is_some_and(|value| value == "quiet");
        let prefers_lane = is_quiet || switch(PREFER_VARIABLE)? == Some(true);
        match self.attach_at(&socket, prefers_lane) {
            Err(error @ (Error::NoDaemon { .. } | Error::DaemonGone)) => Err(error),
            Err(refusal) if prefers_lane => {
                // If the lane was not the trouble, the second attempt fails too and has the last word.
                let task = self.attach_at(&socket, false)?;
                if !is_quiet {
                    notify(&refusal);
                }
                Ok(task)
            }
            outcome => outcome,
        }
    }

    fn attach_at(&self, socket: &Path, direct: bool) -> Result<Task> {
        let control = Control::connect(socket)?;
        let rights = u64::from(self.unprivileged) * Ask::UNPRIVILEGED;
        let attached = if direct {
            erasing_stack::<ATTACHING, _>(|| Backend::attach_direct(&control, rights))
        } else {
            Backend::attach(&control, rights)
        }?;
        // The directory connects again later, perhaps from another working directory.
        let socket = path::absolute(socket).unwrap_or_else(|_| socket.into());
        let session = Session::new(socket, control, attached).into();
        Ok(Task { session })
    }
}

/// One write, so that other ranks' output cannot split the line.
fn notify(refusal: &Error) {
    static NOTIFIED: Once = Once::new();
    NOTIFIED.call_once(|| {
        let line = format!(
            "{}{refusal}. --no-direct silences this\n",
            Options::NO_LANE_NOTICE
        );
        _ = io::stderr().write_all(line.as_bytes());
    });
}

fn switch(variable: &str) -> Result<Option<bool>> {
    let value = env::var_os(variable).unwrap_or_default();
    match value.to_string_lossy().to_ascii_lowercase().as_str() {
        "" => Ok(None),
        "1" | "true" | "yes" | "on" => Ok(Some(true)),
        "0" | "false" | "no" | "off" => Ok(Some(false)),
        _ => Err(Error::invalid(format_args!(
            "{variable} is {value:?}; set it to 1 or 0"
        ))),
    }
}
