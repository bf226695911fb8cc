//! How a client finds the server from a node number alone: by name, in the directory.

use anyhow::{Result, bail};
use mbcf_user::dir::Refusal;
use mbcf_user::{Error, Handle, NodeId, Task};

/// Announces the server of `task`'s node.
pub fn publish(task: &Task, handle: Handle) -> Result<()> {
    match task.directory().publish(name(task.node()), handle) {
        Err(Error::Directory(Refusal::Exists)) => bail!(
            "a server already runs on node {}; use that one, or end it",
            task.node()
        ),
        outcome => Ok(outcome.map(drop)?),
    }
}

/// The server of `node`, if it has one.
pub fn find(task: &Task, node: NodeId) -> Result<Option<Handle>> {
    match task.directory().lookup(name(node)) {
        Err(Error::Directory(_)) => Ok(None),
        outcome => Ok(Some(outcome?)),
    }
}

fn name(node: NodeId) -> String {
    format!("bench/{node}")
}
