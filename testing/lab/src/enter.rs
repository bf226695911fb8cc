//! Entering a node and becoming the program that was asked for.

use std::convert::Infallible;
use std::env;
use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, setns, unshare};
use nix::unistd::sethostname;

use crate::config::check_node;
use crate::error::{Context, Error, Result};
use crate::layout::{Layout, Namespaces};
use crate::{address, shared_memory};

/// Replaces this process, which must have one thread, with `program` on a node of the lab
/// in `directory`. Returns only on failure.
pub fn enter(
    directory: &Path,
    node: u16,
    program: &OsStr,
    args: &[OsString],
) -> Result<Infallible> {
    let layout = Layout::open(directory)?;
    check_node(node, layout.nodes())?;
    let index = usize::from(node - 1);

    if let Some(namespaces) = &layout.namespaces {
        join(namespaces, index)?;
        // Nothing needs to share these two between commands, so the supervisor need not hold them.
        unshare(CloneFlags::CLONE_NEWUTS | CloneFlags::CLONE_NEWNS)
            .and_then(|()| sethostname(address::hostname(node)))
            .trying_to("give the node its host name")?;
        // A convenience for other tools, which containers often deny and MBCF does not need.
        let _ = mount_node_views(&layout);
    }
    if let Some(&cpu) = layout.cpus.iter().cycle().nth(index) {
        mbcf_os::process::pin_to_cpu(cpu).trying_to("pin the node")?;
    }

    let error = Command::new(program).args(args).exec();
    let missing = error.kind() == ErrorKind::NotFound || is_absent_from_path(program);
    let program = program.to_string_lossy().escape_debug().to_string();
    if missing {
        return Err(Error::ProgramNotFound(program));
    }
    let cause = error.to_string();
    Err(Error::ProgramNotExecutable { program, cause })
}

/// A search of `PATH` ends in "permission denied" if any directory in it is closed to us, even
/// when the program exists nowhere.
fn is_absent_from_path(program: &OsStr) -> bool {
    let path = env::var_os("PATH").unwrap_or_default();
    !program.as_encoded_bytes().contains(&b'/')
        && !env::split_paths(&path).any(|directory| directory.join(program).exists())
}

fn join(namespaces: &Namespaces, index: usize) -> Result<()> {
    const ACTION: &str = "enter the lab's namespaces";
    let supervisor = namespaces.supervisor;
    let open = |path: &str| match File::open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Err(Error::NoLab),
        other => other.trying_to(ACTION),
    };
    let user_path = format!("/proc/{supervisor}/ns/user");
    let descriptor = namespaces.networks.get(index).ok_or(Error::NoLab)?;
    let user = open(&user_path)?;
    let network = open(&format!("/proc/{supervisor}/fd/{descriptor}"))?;

    // Linux refuses to enter the user namespace that one is already in.
    if fs::read_link(&user_path).ok() != fs::read_link("/proc/self/ns/user").ok() {
        setns(user, CloneFlags::CLONE_NEWUSER).trying_to(ACTION)?;
    }
    setns(network, CloneFlags::CLONE_NEWNET).trying_to(ACTION)
}

const NONE: Option<&str> = None;

pub(crate) fn bind(source: &Path, target: impl AsRef<Path>) -> nix::Result<()> {
    let flags = MsFlags::MS_BIND | MsFlags::MS_REC;
    mount(Some(source), target.as_ref(), NONE, flags, NONE)
}

/// Makes `/etc/hosts` name the nodes, `/dev/shm` the lab's own, and `/sys/class/net` show this
/// node's interfaces.
fn mount_node_views(layout: &Layout) -> nix::Result<()> {
    const CGROUPS: &str = "/sys/fs/cgroup";

    mount(NONE, "/", NONE, MsFlags::MS_SLAVE | MsFlags::MS_REC, NONE)?;
    let _ = shared_memory::mount(&layout.directory);
    bind(&layout.hosts(), "/etc/hosts")?;

    // The new sysfs covers the cgroup mounts, from which programs learn their CPU quota.
    let cgroups = File::open(CGROUPS);
    let flags = MsFlags::MS_NOSUID | MsFlags::MS_NODEV | MsFlags::MS_NOEXEC;
    mount(Some("sysfs"), "/sys", Some("sysfs"), flags, NONE)?;
    if let Ok(cgroups) = cgroups {
        let covered = format!("/proc/self/fd/{}", cgroups.as_raw_fd());
        bind(Path::new(&covered), CGROUPS)?;
    }
    Ok(())
}
