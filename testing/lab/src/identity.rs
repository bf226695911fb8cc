//! Becoming root in a user namespace, and explaining why where that is forbidden.
//!
//! The settings that forbid it are many and differ between distributions, so the lab always tries
//! first and reads them only to word its advice.

use std::fs;
use std::path::Path;

use nix::errno::Errno;
use nix::sched::{CloneFlags, unshare};
use nix::unistd::{getegid, geteuid};

use crate::{Error, Result};

/// Moves the calling process, which must have one thread, into a new user namespace.
pub(crate) fn isolate() -> Result<()> {
    unshare(CloneFlags::CLONE_NEWUSER).map_err(|errno| {
        let cause = format!("cannot create a user namespace ({errno})");
        match errno {
            Errno::ENOSPC | Errno::EUSERS => over_limit(cause, "user.max_user_namespaces"),
            _ => forbidden(cause),
        }
    })
}

/// Makes our user the root of the namespace that process `pid` has just created, so that
/// programs started in it keep their capabilities.
pub(crate) fn map_ids(pid: u32) -> Result<()> {
    let write = |file: &str, text: &str| fs::write(format!("/proc/{pid}/{file}"), text);
    let map = |file: &str, own_id: u32| {
        // Root keeps every id if it may, and with them its access to other users' files.
        if geteuid().is_root() && write(file, &identity_map(file)?).is_ok() {
            return Ok(());
        }
        if file == "gid_map" {
            write("setgroups", "deny")?;
        }
        write(file, &format!("0 {own_id} 1"))
    };
    map("uid_map", geteuid().as_raw())
        .and_then(|()| map("gid_map", getegid().as_raw()))
        .map_err(|error| forbidden(format!("cannot become root in a user namespace ({error})")))
}

/// Maps each id that exists in our own namespace to itself.
fn identity_map(file: &str) -> std::io::Result<String> {
    let own = fs::read_to_string(format!("/proc/self/{file}"))?;
    let ranges = own.lines().filter_map(|line| {
        let mut fields = line.split_whitespace();
        let (first, count) = (fields.next()?, fields.nth(1)?);
        Some(format!("{first} {first} {count}\n"))
    });
    Ok(ranges.collect())
}

pub(crate) fn over_limit(cause: String, sysctl: &str) -> Error {
    let cure = format!("raise the limit with `sudo sysctl -w {sysctl}=15000`");
    Error::NamespacesForbidden { cause, cure }
}

pub(crate) fn forbidden(cause: String) -> Error {
    let setting_is = |name: &str, value: &str| {
        fs::read_to_string(Path::new("/proc/sys/kernel").join(name))
            .is_ok_and(|text| text.trim() == value)
    };
    let mut cures = Vec::new();
    if Path::new("/.dockerenv").exists() || Path::new("/run/.containerenv").exists() {
        cures.push(
            "start this container with \
             `--security-opt seccomp=unconfined --security-opt apparmor=unconfined`",
        );
    }
    if setting_is("apparmor_restrict_unprivileged_userns", "1") {
        cures.push(
            "lift AppArmor's restriction with \
             `sudo sysctl -w kernel.apparmor_restrict_unprivileged_userns=0`",
        );
    }
    if setting_is("unprivileged_userns_clone", "0") {
        cures.push("allow them with `sudo sysctl -w kernel.unprivileged_userns_clone=1`");
    }
    if cures.is_empty() {
        cures.push("run as root, outside any chroot or sandbox that forbids namespaces");
    }
    let cure = cures.join(", and ");
    Error::NamespacesForbidden { cause, cure }
}
