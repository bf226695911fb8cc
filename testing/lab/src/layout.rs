//! The lab's directory, through which any process finds the nodes.

use std::ffi::{OsStr, OsString};
use std::os::fd::RawFd;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs, io};

use serde::{Deserialize, Serialize};

use crate::config::check_node;
use crate::error::{Context, Error, Result};
use crate::{address, hooks};

/// Holds the lab's directory in the environment of everything that runs on a node.
pub(crate) const LAB_VARIABLE: &str = "MBCF_LAB";

const MANIFEST: &str = "lab.json";

/// Where the supervisor holds the lab's namespaces.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Namespaces {
    pub supervisor: u32,
    /// The supervisor's descriptor for each node's network namespace.
    pub networks: Vec<RawFd>,
}

/// A running lab as seen by a process that does not own it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Layout {
    #[serde(skip)]
    pub(crate) directory: PathBuf,
    pub(crate) nodes: u16,
    /// The CPUs that the nodes take in turn. Empty if they are not pinned.
    pub(crate) cpus: Vec<usize>,
    /// `None` in a loopback lab.
    pub(crate) namespaces: Option<Namespaces>,
}

impl Layout {
    /// The lab in which this process runs.
    pub fn current() -> Result<Self> {
        Self::open(Path::new(&env::var_os(LAB_VARIABLE).ok_or(Error::NoLab)?))
    }

    pub(crate) fn open(directory: &Path) -> Result<Self> {
        let path = directory.join(MANIFEST);
        let action = format!("read {}", path.display());
        let text = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Err(Error::NoLab),
            other => other.trying_to(&action)?,
        };
        Ok(Self {
            directory: directory.to_owned(),
            ..serde_json::from_slice(&text).trying_to(&action)?
        })
    }

    /// Fills the empty directory.
    pub(crate) fn write(&self, mbcfctl: &Path) -> io::Result<()> {
        fs::create_dir(self.bin())?;
        symlink(mbcfctl, self.mbcfctl())?;
        fs::write(self.hosts(), hosts_file(self.nodes))?;
        fs::write(self.directory.join(MANIFEST), serde_json::to_vec(self)?)
    }

    /// The number of nodes.
    pub fn nodes(&self) -> u16 {
        self.nodes
    }

    /// Whether its nodes have host names and networks of their own, as in all but a loopback lab.
    pub fn has_namespaces(&self) -> bool {
        self.namespaces.is_some()
    }

    /// Prepares to run `program` on `node`, as [`Lab::command`](crate::Lab::command) does.
    pub fn command(&self, node: u16, program: impl AsRef<OsStr>) -> Result<Command> {
        check_node(node, self.nodes())?;
        let mut command = Command::new(self.mbcfctl());
        command
            .arg(hooks::ENTER)
            .arg(&self.directory)
            .arg(node.to_string())
            .arg("--")
            .arg(program)
            .env(LAB_VARIABLE, &self.directory)
            .env("MBCF_SOCKET", self.socket(node))
            .env("PATH", self.search_path());
        Ok(command)
    }

    pub(crate) fn socket(&self, node: u16) -> PathBuf {
        self.directory.join(format!("node{node}.sock"))
    }

    pub(crate) fn log(&self, node: u16) -> PathBuf {
        self.directory.join(format!("node{node}.log"))
    }

    pub(crate) fn hosts(&self) -> PathBuf {
        self.directory.join("hosts")
    }

    pub(crate) fn mbcfctl(&self) -> PathBuf {
        self.bin().join("mbcfctl")
    }

    fn bin(&self) -> PathBuf {
        self.directory.join("bin")
    }

    /// Our own `PATH`, with the lab's `mbcfctl` first.
    fn search_path(&self) -> OsString {
        let inherited = env::var_os("PATH").unwrap_or_else(|| "/usr/bin:/bin".into());
        if env::split_paths(&inherited).next() == Some(self.bin()) {
            return inherited;
        }
        let mut path = self.bin().into_os_string();
        path.push(":");
        path.push(inherited);
        path
    }
}

/// The machine's own hosts are out of reach in the lab, so they are not listed.
fn hosts_file(nodes: u16) -> String {
    let line = |node| format!("{} {}\n", address::ipv4(node), address::hostname(node));
    let nodes: String = (1..=nodes).map(line).collect();
    format!("127.0.0.1 localhost\n::1 localhost\n{nodes}")
}
