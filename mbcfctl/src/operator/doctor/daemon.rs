//! Whether the daemon runs or could, and with what privilege.

use std::env;
use std::path::Path;

use anyhow::Result;
use mbcf_daemon::report::{self, Report};
use mbcf_daemon::{LinkKind, Options};
use mbcf_os::link::buffers::{RECEIVE, SEND};
use mbcf_user::Error;

use super::finding::{Check, Finding, quoted};
use crate::operator::node::Node;
use crate::procfs;

/// The bits of two capabilities, from `linux/capability.h`.
const NET_ADMIN: u128 = 1 << 12;
const NET_RAW: u128 = 1 << 13;

/// Where the package and an installation under /usr/local put the unit.
const UNITS: [&str; 4] = [
    "/lib/systemd/system/mbcfd.service",
    "/usr/lib/systemd/system/mbcfd.service",
    "/usr/local/lib/systemd/system/mbcfd.service",
    "/etc/systemd/system/mbcfd.service",
];

fn has_unit() -> bool {
    Path::new("/run/systemd/system").is_dir() && UNITS.iter().any(|unit| Path::new(unit).exists())
}

pub fn running(report: &Result<Report>) -> Finding {
    let check = Check("daemon");
    match report.as_ref().map_err(|error| (error.downcast_ref(), error)) {
        Ok(Report { node, .. }) if node.version != env!("CARGO_PKG_VERSION") => check.warn(
            format!("mbcfd is {}, but this mbcfctl is {}", node.version, env!("CARGO_PKG_VERSION")),
            "restart mbcfd when no job is running",
        ),
        Ok(Report { node, .. }) => check.ok(format!("mbcfd {} is node {} of cluster {:?}", node.version, node.node, node.cluster)),
        Err((Some(Error::NoDaemon { socket, cause, .. }), _)) => check.fail(
            format!("nothing answers at {socket:?}: {cause}"),
            match has_unit() {
                true => "run `sudo systemctl enable --now mbcfd`; `journalctl -u mbcfd` says why it stopped",
                false => "start mbcfd, or set MBCF_SOCKET to the socket of one that runs",
            },
        ),
        Err((_, error)) => check.error(&error.to_string()),
    }
}

pub fn config(options: &Result<Options, String>, node: &Node) -> Finding {
    let check = Check("config");
    match options {
        Err(error) => check.error(error),
        Ok(Options { settings, .. }) if settings.socket != node.socket() => check.warn(
            format!(
                "it has tasks attach at {:?}, not at {:?}",
                settings.socket,
                node.socket()
            ),
            format!(
                "export MBCF_SOCKET={}",
                quoted(&settings.socket.to_string_lossy())
            ),
        ),
        Ok(options) => check.ok(format!(
            "{:?} is valid",
            options.config.clone().unwrap_or_default()
        )),
    }
}

pub fn privilege(node: &report::Node) -> Finding {
    let check = Check("privilege");
    let needed = match node.link {
        LinkKind::Ethernet => "CAP_NET_RAW",
        LinkKind::Udp => "none",
    };
    match procfs::mask(node.pid, "CapEff") {
        None => check.skip("the daemon's process cannot be seen from here"),
        Some(0) => check.ok("the daemon has none"),
        Some(NET_RAW) => check.ok("the daemon has CAP_NET_RAW alone"),
        Some(_) if env::var_os("MBCF_LAB").is_some() => {
            check.ok("the daemon is root only of this lab")
        }
        Some(_) => check.warn(
            format!("the daemon has more than it needs, which is {needed}"),
            "run it as a user of its own, as mbcfd.service does",
        ),
    }
}

/// Whether a daemon on Ethernet would get its packet socket.
pub fn privilege_to_start() -> Finding {
    let check = Check("privilege");
    let program = env::current_exe()
        .unwrap_or_default()
        .with_file_name("mbcfd");
    let mut attribute = [0; 24];
    // A word of flags comes before the low half of the permitted set.
    let of_file = rustix::fs::getxattr(&program, "security.capability", &mut attribute[..])
        .map_or(0, |_| {
            u16::from_le_bytes([attribute[4], attribute[5]]).into()
        });
    let has = |bits: u128| bits & NET_RAW != 0;
    if procfs::mask("self", "CapBnd").is_some_and(|bits| !has(bits)) {
        let cure = "start the container with --cap-add NET_RAW, or use link = \"udp\"";
        check.fail(
            "nothing that is started from here can have CAP_NET_RAW",
            cure,
        )
    } else if has_unit() {
        check.ok("mbcfd.service gives the daemon CAP_NET_RAW")
    } else if has(of_file) || procfs::mask("self", "CapEff").is_some_and(has) {
        check.ok("a daemon that is started from here gets CAP_NET_RAW")
    } else {
        let program = quoted(&program.to_string_lossy());
        let cure = format!("run `sudo setcap cap_net_raw+ep {program}`, or use link = \"udp\"");
        check.fail(
            "raw Ethernet needs CAP_NET_RAW, which mbcfd would not have",
            cure,
        )
    }
}

pub fn direct_lanes(node: &report::Node) -> Finding {
    let check = Check("direct-lanes");
    match &node.direct_group {
        _ if node.direct_allowed => check.ok("you may have them"),
        Some(group) => check.skip(format!(
            "they are for root and the group {group:?}, which you are not in"
        )),
        None => check.skip("they are for root alone, since the daemon has no direct-group"),
    }
}

/// On Ethernet, frames arrive in a ring whose size these limits do not touch.
pub fn buffers(node: &report::Node) -> Finding {
    let check = Check("buffers");
    let held = procfs::mask(node.pid, "CapEff").unwrap_or(0);
    if held & NET_ADMIN != 0 {
        return check.skip("a daemon with CAP_NET_ADMIN sets its own");
    }
    let wanted = [("wmem_max", SEND), ("rmem_max", RECEIVE)];
    let mut raises = Vec::new();
    for (name, size) in &wanted[..if node.link == LinkKind::Udp { 2 } else { 1 }] {
        match procfs::value::<usize>(&format!("sys/net/core/{name}")) {
            None => return check.skip("the limits cannot be read from here"),
            Some(limit) if limit < *size => raises.push(format!("net.core.{name}={size}")),
            Some(_) => {}
        }
    }
    match raises.is_empty() {
        true => check.ok("the limits allow what the daemon asks for"),
        false => check.warn(
            "the daemon's socket buffers are held small, which may slow long transfers",
            format!(
                "run `sudo sysctl -w {}`, then restart mbcfd",
                raises.join(" ")
            ),
        ),
    }
}
