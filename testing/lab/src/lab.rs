//! A running lab, in the hands of its owner.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::path::{self, Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::{fs, io};

use nix::sys::signal::Signal;
use serde::{Deserialize, Serialize};

use crate::config::{Config, Link, check_node};
use crate::control::{Control, Request};
use crate::daemon::Daemon;
use crate::error::{Context, Error, Result};
use crate::layout::Layout;
use crate::{INTERFACE, STANDBY_INTERFACE, address, hooks, identity};

/// A private cluster. Threads may share it, and any number of labs can run at once.
///
/// When it is dropped, or its process dies in any way, every process on its nodes is ended and
/// its directory is removed.
///
/// # Panics
///
/// Methods that return no `Result` panic if given a node that the lab does not have.
#[derive(Debug)]
pub struct Lab {
    config: Config,
    layout: Layout,
    /// Where each node's daemon listens on the UDP links.
    endpoints: Vec<SocketAddr>,
    // Dropped before `daemons`, so that the supervisor ends them all at once and they need only reaping.
    control: Mutex<Control>,
    daemons: Mutex<BTreeMap<u16, Daemon>>,
}

/// How a capture went.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Captured {
    /// The frames in the file.
    pub frames: u64,
    /// The frames that came faster than the file could take them.
    pub missed: u64,
}

impl Lab {
    /// Builds the network and returns once every daemon accepts tasks.
    pub fn start(config: Config) -> Result<Self> {
        let plan = config.plan;
        config.check()?;
        let mbcfctl = path::absolute(&config.mbcfctl).trying_to("find mbcfctl")?;

        let mut control = Control::spawn(&mbcfctl)?;
        let mut layout = Layout {
            directory: control.ask(&Request::MakeDirectory)?,
            nodes: plan.nodes,
            cpus: Vec::new(),
            namespaces: None,
        };
        if config.pin {
            layout.cpus = mbcf_os::process::allowed_cpus();
        }
        if plan.link != Link::Loopback {
            control.ask::<()>(&Request::Isolate)?;
            identity::map_ids(control.pid())?;
            layout.namespaces = Some(control.ask(&Request::Build(plan))?);
        }
        if let Some(file) = &config.capture {
            control.ask::<()>(&Request::Capture(file.into()))?;
        }

        let action = format!("write in {}", layout.directory.display());
        layout.write(&mbcfctl).trying_to(action)?;
        let lab = Self {
            layout,
            endpoints: endpoints(plan.link, plan.nodes).trying_to("find free UDP ports")?,
            control: Mutex::new(control),
            daemons: Mutex::default(),
            config,
        };
        if lab.config.secret {
            lab.share_secret().trying_to("make a secret")?;
        }
        if lab.config.daemons {
            lab.start_daemons(1..=plan.nodes)?;
        }
        Ok(lab)
    }

    /// Ends the lab as dropping it would, and reports on its capture if it has one.
    pub fn end(self) -> Result<Option<Captured>> {
        self.control().ask(&Request::End)
    }

    /// The number of nodes.
    pub fn nodes(&self) -> u16 {
        self.layout.nodes()
    }

    /// How the daemons reach one another.
    pub fn link(&self) -> Link {
        self.config.plan.link
    }

    /// The private directory that holds the sockets and logs. Files put there go with the lab.
    pub fn directory(&self) -> &Path {
        &self.layout.directory
    }

    /// The socket of the node's daemon. It can be reached from outside the lab.
    pub fn socket(&self, node: u16) -> PathBuf {
        self.layout.socket(self.known(node))
    }

    /// The file that the node's daemon reads, in a lab with a secret.
    pub fn secret_file(&self, node: u16) -> PathBuf {
        self.directory()
            .join(format!("node{}.secret", self.known(node)))
    }

    /// The address at which other nodes reach this one: IPv6 on [`Link::Udp6`], otherwise IPv4.
    pub fn ip(&self, node: u16) -> IpAddr {
        self.endpoint(node).ip()
    }

    /// The node's IPv6 address, whatever the daemons use. A loopback lab has none of its own.
    pub fn ipv6(&self, node: u16) -> Ipv6Addr {
        match self.link() {
            Link::Loopback => Ipv6Addr::LOCALHOST,
            _ => address::ipv6(self.known(node)),
        }
    }

    /// Where the node's daemon listens if the link is UDP.
    pub fn endpoint(&self, node: u16) -> SocketAddr {
        self.endpoints[usize::from(self.known(node) - 1)]
    }

    /// Prepares to run `program` on a node, with `MBCF_SOCKET` set and `mbcfctl` on `PATH`.
    ///
    /// The child's pid is the program's own. A program that cannot be found shows as exit
    /// status 127, as in a shell.
    pub fn command(&self, node: u16, program: impl AsRef<OsStr>) -> Command {
        let command = self.layout.command(node, program);
        command.unwrap_or_else(|error| panic!("{error}"))
    }

    /// The pid of the node's daemon, if it is running.
    pub fn daemon_pid(&self, node: u16) -> Option<u32> {
        let node = self.known(node);
        let mut daemons = lock(&self.daemons);
        let daemon = daemons.get_mut(&node)?;
        matches!(daemon.exit_status(), Ok(None)).then(|| daemon.pid())
    }

    /// All that the node's daemons have logged so far, across restarts.
    pub fn daemon_log(&self, node: u16) -> String {
        // There is no file until a daemon has been started.
        let log = fs::read(self.layout.log(self.known(node))).unwrap_or_default();
        String::from_utf8_lossy(&log).into_owned()
    }

    /// Starts the node's daemon and returns once it accepts tasks.
    pub fn start_daemon(&self, node: u16) -> Result<()> {
        check_node(node, self.nodes())?;
        if self.daemon_pid(node).is_some() {
            return Err(Error::Invalid(format!(
                "the daemon of node {node} is already running; stop it first"
            )));
        }
        self.start_daemons([node])
    }

    /// Sends `signal` to the node's daemon and waits for it to end.
    pub fn stop_daemon(&self, node: u16, signal: Signal) -> Result<ExitStatus> {
        check_node(node, self.nodes())?;
        let daemon = lock(&self.daemons).remove(&node);
        let absent = || Error::Invalid(format!("node {node} has no daemon; start it first"));
        daemon.ok_or_else(absent)?.stop(signal)
    }

    pub(crate) fn control(&self) -> MutexGuard<'_, Control> {
        lock(&self.control)
    }

    fn share_secret(&self) -> io::Result<()> {
        let (first, mut keygen) = (self.secret_file(1), Command::new(self.layout.mbcfctl()));
        let made = keygen.arg(hooks::KEYGEN).arg(&first).output()?;
        if !made.status.success() {
            return Err(io::Error::other(
                String::from_utf8_lossy(&made.stderr).trim(),
            ));
        }
        (2..=self.nodes()).try_for_each(|node| fs::copy(&first, self.secret_file(node)).map(drop))
    }

    /// Spawns them all before waiting for any, so that they start side by side.
    fn start_daemons(&self, nodes: impl IntoIterator<Item = u16>) -> Result<()> {
        let mut starting = BTreeMap::new();
        for node in nodes {
            let daemon = Daemon::spawn(node, self.daemon_command(node), self.layout.log(node))?;
            starting.insert(node, daemon);
        }
        for (&node, daemon) in &mut starting {
            daemon.wait_until_ready(&self.socket(node))?;
        }
        lock(&self.daemons).append(&mut starting);
        Ok(())
    }

    fn daemon_command(&self, node: u16) -> Command {
        let mut command = self.command(node, self.layout.mbcfctl());
        command.args([hooks::DAEMON, "--node", &node.to_string()]);
        command.arg("--socket").arg(self.socket(node));
        if self.link() == Link::Ethernet {
            command.args(["--interface", INTERFACE]);
        } else {
            command.args(["--link", "udp"]);
            command.args(["--listen", &self.endpoint(node).to_string()]);
            command.args(["--seed", &self.endpoint(1).to_string()]);
        }
        if self.config.plan.standby {
            command.args(["--interface", STANDBY_INTERFACE]);
        }
        if self.config.secret {
            command.arg("--secret-file").arg(self.secret_file(node));
        } else if matches!(self.link(), Link::Udp | Link::Udp6) {
            // Nobody else can reach the lab's network.
            command.arg("--insecure");
        }
        command.args(&self.config.daemon_args);
        command
    }

    #[track_caller]
    fn known(&self, node: u16) -> u16 {
        if let Err(error) = check_node(node, self.nodes()) {
            panic!("{error}");
        }
        node
    }
}

/// A thread that panics while holding one of our locks leaves nothing half changed.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn endpoints(link: Link, nodes: u16) -> io::Result<Vec<SocketAddr>> {
    if link == Link::Loopback {
        // All are bound before any is released, so that the ports differ.
        let bind = |_| UdpSocket::bind((Ipv4Addr::LOCALHOST, 0));
        let sockets = (0..nodes).map(bind).collect::<io::Result<Vec<_>>>()?;
        return sockets.iter().map(UdpSocket::local_addr).collect();
    }
    let endpoint = |node| match link {
        Link::Udp6 => (address::ipv6(node), address::UDP_PORT).into(),
        _ => (address::ipv4(node), address::UDP_PORT).into(),
    };
    Ok((1..=nodes).map(endpoint).collect())
}
