//! A network namespace, kept alive by a descriptor.

use std::fs::File;
use std::io;
use std::rc::Rc;

use nix::errno::Errno;
use nix::sched::{CloneFlags, setns, unshare};

use crate::error::{Context, Result};
use crate::identity::{forbidden, over_limit};
use crate::netlink::Device;

/// The same in every namespace.
const LOOPBACK_INDEX: u32 = 1;

pub(super) struct Namespace {
    pub file: File,
    /// Such as "node 1".
    pub owner: String,
}

impl Namespace {
    /// Makes one with its loopback interface up, and leaves this process in it.
    ///
    /// These are the first uses of our capabilities, so this is where it shows that a security
    /// module has withheld them.
    pub fn create(owner: String) -> Result<Rc<Self>> {
        let powerless =
            |step: String| forbidden(format!("user namespaces grant no privileges here ({step})"));
        unshare(CloneFlags::CLONE_NEWNET).map_err(|errno| {
            let cause = format!("cannot create a network namespace: {}", errno.desc());
            match errno {
                Errno::ENOSPC => over_limit(cause, "user.max_net_namespaces"),
                _ => powerless(cause),
            }
        })?;
        Device::open(LOOPBACK_INDEX)
            .and_then(|loopback| loopback.set_up(true))
            .map_err(|error| powerless(format!("cannot bring up an interface: {error}")))?;
        let file = File::open("/proc/self/ns/net").trying_to("hold a network namespace")?;
        Ok(Rc::new(Self { file, owner }))
    }

    /// Moves this process in. Sockets are not kept between visits, so that the largest lab stays
    /// well within the usual limit of 1024 descriptors.
    pub fn visit(&self) -> io::Result<()> {
        Ok(setns(&self.file, CloneFlags::CLONE_NEWNET)?)
    }
}
