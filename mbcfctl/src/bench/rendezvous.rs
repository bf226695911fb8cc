//! How a client finds the server from a node number alone: a file beside the daemon's socket.

use std::fs;
use std::io::ErrorKind;
use std::path::PathBuf;

use anyhow::{Context, Result};
use mbcf_user::{Handle, NodeId, Options, Task};

/// Announces the server of `task`'s node.
pub fn publish(task: &Task, handle: Handle) -> Result<()> {
    let path = path(task.node());
    let draft = path.with_extension(task.id().to_string());
    fs::write(&draft, handle.to_string())
        .and_then(|()| fs::rename(&draft, &path))
        .with_context(|| format!("cannot announce the server in {path:?}"))
}

/// What was last announced on `node`. Its server may have gone since.
pub fn find(_task: &Task, node: NodeId) -> Result<Option<Handle>> {
    match fs::read_to_string(path(node)) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        text => Ok(Some(text?.parse()?)),
    }
}

fn path(node: NodeId) -> PathBuf {
    let socket = Options::new().socket_path();
    socket.with_file_name(format!("bench-{node}.handle"))
}
