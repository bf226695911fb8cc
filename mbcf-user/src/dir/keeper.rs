//! The second task, which holds a task's entries.
//!
//! A key opens all of a task's regions, so readers cannot be given the owner's. They get the
//! keeper's, which opens only contents, and only for reading. The daemon serves the keeper, so its
//! contents can be read while the owner is stopped, even if that has a direct lane.

use std::collections::HashMap;
use std::path::Path;
use std::sync::{Arc, Mutex};

use mdir::Name;

use super::memory::{Arena, Contents, Lease, Source};
use crate::{Options, Result, Task};

pub(super) struct Keeper {
    pub task: Task,
    pub arena: Arc<Mutex<Arena>>,
    /// The contents of its entries. They are let go only once the daemon has broken their seal.
    pub leases: HashMap<Name, Lease>,
    pub gname: Option<Name>,
}

impl Keeper {
    pub fn attach(socket: &Path) -> Result<Self> {
        // Its key is public, and a privileged task's would open other tasks to CTX writes.
        let task = Options::new()
            .socket(socket)
            .direct(false)
            .unprivileged()
            .attach()?;
        Ok(Self {
            arena: Arena::new(task.clone()),
            task,
            leases: HashMap::new(),
            gname: None,
        })
    }

    pub fn lease(&self, contents: Contents<'_>) -> Result<Option<Lease>> {
        let memory = match contents.0 {
            Source::Bytes([]) => return Ok(None),
            Source::Bytes(bytes) => {
                Arena::allocate(&self.arena, bytes.len()).inspect(|it| it.write(0, bytes))?
            }
            Source::Memory(memory) => memory,
        };
        memory.lease(&self.arena).map(Some)
    }

    /// Hands over an entry's new contents, and frees its old ones.
    pub fn keep(&mut self, name: Name, lease: Option<Lease>) {
        match lease {
            Some(lease) => self.leases.insert(name, lease),
            None => self.leases.remove(&name),
        };
    }
}
