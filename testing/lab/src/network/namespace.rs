//! A network namespace, kept alive by a descriptor.

use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};

use nix::errno::Errno;
use nix::sched::{CloneFlags, setns, unshare};

use crate::error::{Context, Result};
use crate::identity::{forbidden, over_limit};
use crate::netlink::{Netlink, link};

/// The same in every namespace.
const LOOPBACK_INDEX: u32 = 1;

pub(super) struct Namespace(File);

impl Namespace {
    /// Makes one with its loopback interface up, and leaves this process in it.
    ///
    /// These are the first uses of our capabilities, so this is where it shows that a security
    /// module has withheld them.
    pub fn create() -> Result<Self> {
        let powerless =
            |step: String| forbidden(format!("user namespaces grant no privileges here ({step})"));
        unshare(CloneFlags::CLONE_NEWNET).map_err(|errno| {
            let cause = format!("cannot create a network namespace: {}", errno.desc());
            match errno {
                Errno::ENOSPC => over_limit(cause, "user.max_net_namespaces"),
                _ => powerless(cause),
            }
        })?;
        Netlink::route()
            .and_then(|netlink| link::set_up(&netlink, LOOPBACK_INDEX, true))
            .map_err(|error| powerless(format!("cannot bring up an interface: {error}")))?;
        let file = File::open("/proc/self/ns/net");
        file.map(Self).trying_to("hold a network namespace")
    }

    /// Moves this process in and opens a socket there. Sockets are not kept, so that the largest
    /// lab stays well within the usual limit of 1024 descriptors.
    pub fn visit(&self) -> Result<Netlink> {
        setns(&self.0, CloneFlags::CLONE_NEWNET).trying_to("enter a network namespace")?;
        Netlink::route().trying_to("open a netlink socket")
    }
}

impl AsFd for Namespace {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
