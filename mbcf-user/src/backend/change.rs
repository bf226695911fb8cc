//! A change to the task's regions, in the form that each backend takes.

use std::os::fd::{AsFd, OwnedFd};

use mbcf_engine::AddressSpace;
use mbcf_proto::attach::Ask;
use mbcf_proto::layout::Rights;
use mbcf_shm::Block;

use crate::control::Control;
use crate::{Error, Result, Sender};

pub(crate) enum Change {
    /// The descriptor is needed only by the daemon.
    Export(Block, Option<OwnedFd>, Rights),
    Protect(Rights),
    Restrict(Sender),
    Notify,
    Withdraw,
}

impl Change {
    /// Makes it in a direct lane's own engine.
    pub(super) fn apply(self, space: &mut AddressSpace, addr: u64) -> Result<()> {
        let changed = match self {
            Self::Export(block, _, rights) => space.insert(addr, block, rights),
            Self::Protect(rights) => space.protect(addr, rights),
            Self::Restrict(peer) => space.restrict(addr, (peer.node, peer.task)),
            Self::Notify => space.notify(addr),
            Self::Withdraw => space.remove(addr).map(drop),
        };
        changed.map_err(Error::invalid)
    }

    /// Has the daemon make it.
    pub(super) fn ask(self, control: &Control, addr: u64) -> Result<()> {
        let (what, len, rights, fd) = match &self {
            Self::Export(block, fd, rights) => {
                (Ask::EXPORT, block.span().len() as u64, *rights, fd.as_ref())
            }
            Self::Protect(rights) => (Ask::PROTECT, 0, *rights, None),
            Self::Restrict(Sender { node, task }) => {
                let peer = u64::from(node.0) << 32 | u64::from(task.0);
                (Ask::RESTRICT, peer, Rights::empty(), None)
            }
            Self::Notify => (Ask::NOTIFY, 0, Rights::empty(), None),
            Self::Withdraw => (Ask::WITHDRAW, 0, Rights::empty(), None),
        };
        let ask = Ask {
            addr,
            len,
            rights: rights.bits().into(),
            ..Ask::new(what)
        };
        control
            .ask::<0>(&ask, fd.map(AsFd::as_fd).as_slice())
            .map(drop)
    }
}
