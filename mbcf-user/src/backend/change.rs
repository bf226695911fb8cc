//! A change to what the engine knows of the task, in the form that each backend takes.

use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use mbcf_engine::Engine;
use mbcf_proto::attach::Ask;
use mbcf_proto::layout::Rights;
use mbcf_shm::Block;

use crate::control::Control;
use crate::{Error, Key, Result, Sender, TaskId};

/// A change to a region begins with its address.
pub(crate) enum Change {
    /// The descriptor is needed only by the daemon.
    Export(u64, Block, Option<OwnedFd>, Rights),
    Protect(u64, Rights),
    Restrict(u64, Sender),
    Notify(u64),
    Withdraw(u64),
    Key(Key),
    PeerTimeout(Duration),
}

impl Change {
    /// Makes it in a direct lane's own engine.
    pub(super) fn apply(self, engine: &mut Engine, task: TaskId) -> Result<()> {
        let space = engine.space(task).ok_or(Error::DaemonGone);
        let changed = match self {
            Self::Export(addr, block, _, rights) => space?.insert(addr, block, rights),
            Self::Protect(addr, rights) => space?.protect(addr, rights),
            Self::Restrict(addr, peer) => space?.restrict(addr, (peer.node, peer.task)),
            Self::Notify(addr) => space?.notify(addr),
            Self::Withdraw(addr) => space?.remove(addr).map(drop),
            Self::Key(key) => {
                engine.set_key(task, key);
                Ok(())
            }
            Self::PeerTimeout(timeout) => {
                engine.set_peer_timeout(task, timeout.into());
                Ok(())
            }
        };
        changed.map_err(Error::invalid)
    }

    /// Has the daemon make it.
    pub(super) fn ask(self, control: &Control) -> Result<()> {
        let ask = |what, addr, len, rights: Rights, fd: Option<OwnedFd>| {
            let ask = Ask {
                addr,
                len,
                rights: rights.bits().into(),
                ..Ask::new(what)
            };
            let fd = fd.as_ref().map(AsFd::as_fd);
            control.ask::<0>(&ask, fd.as_slice()).map(drop)
        };
        match self {
            Self::Export(addr, block, fd, rights) => {
                ask(Ask::EXPORT, addr, block.span().len() as u64, rights, fd)
            }
            Self::Protect(addr, rights) => ask(Ask::PROTECT, addr, 0, rights, None),
            Self::Restrict(addr, Sender { node, task }) => {
                let peer = u64::from(node.0) << 32 | u64::from(task.0);
                ask(Ask::RESTRICT, addr, peer, Rights::empty(), None)
            }
            Self::Notify(addr) => control.tell(Ask::NOTIFY, addr),
            Self::Withdraw(addr) => control.tell(Ask::WITHDRAW, addr),
            Self::Key(key) => control.tell(Ask::SET_KEY, key.0.into()),
            Self::PeerTimeout(timeout) => {
                let millis = timeout.as_millis().try_into().unwrap_or(u64::MAX);
                control.tell(Ask::SET_PEER_TIMEOUT, millis)
            }
        }
    }
}
