//! Closes what one user has handed to the daemon, on a thread that may block.
//!
//! The thread exists only while there is work, which a task that uses the library seldom makes.
//! Each user has their own, so a descriptor that never closes holds up only its sender.

use std::collections::VecDeque;
use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use mbcf_os::socket::Connection;

use crate::quota::Lease;

/// With this much waiting to be closed, nothing more is taken from the user. It is about what one
/// message can bring: Linux passes up to 253 descriptors.
const MAX_BACKLOG: usize = 256;

/// Nothing can be waited on for the other end's reading. Only a lease is held meanwhile, so looking
/// seldom costs little.
const READ_POLL: Duration = Duration::from_millis(100);

#[derive(Debug)]
enum Item {
    Descriptor(OwnedFd),
    /// With whether descriptors of ours may be in it.
    Connection(Connection, bool, Vec<Lease>),
}

#[derive(Debug, Default)]
struct Backlog {
    items: VecDeque<Item>,
    has_thread: bool,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Closer(Arc<Mutex<Backlog>>);

impl Closer {
    pub fn close(&self, fds: Vec<OwnedFd>) {
        self.add(fds.into_iter().map(Item::Descriptor));
    }

    /// Hangs up now, and closes when that is safe.
    ///
    /// The kernel limits the descriptors that we have in flight, to all users together. So a
    /// connection that `has_lent` some counts against its user until they have been taken or lost.
    pub fn hang_up(&self, connection: Connection, has_lent: bool, leases: Vec<Lease>) {
        if !connection.drain() || has_lent && connection.has_unread() {
            self.add([Item::Connection(connection, has_lent, leases)]);
        }
    }

    pub fn is_backlogged(&self) -> bool {
        self.backlog().items.len() >= MAX_BACKLOG
    }

    pub fn is_idle(&self) -> bool {
        let backlog = self.backlog();
        backlog.items.is_empty() && !backlog.has_thread
    }

    fn add(&self, items: impl IntoIterator<Item = Item>) {
        let mut backlog = self.backlog();
        backlog.items.extend(items);
        if !backlog.has_thread && !backlog.items.is_empty() {
            let (closer, thread) = (self.clone(), thread::Builder::new());
            // If none can be started, the user's next request tries again.
            let started = thread.name("mbcfd-closer".into());
            backlog.has_thread = started.spawn(move || closer.work()).is_ok();
        }
    }

    fn work(&self) {
        while let Some(item) = self.next() {
            match item {
                Item::Descriptor(fd) => drop(fd),
                Item::Connection(connection, has_lent, leases) => {
                    while has_lent && connection.has_unread() {
                        thread::sleep(READ_POLL);
                    }
                    drop((connection, leases));
                }
            }
        }
    }

    fn next(&self) -> Option<Item> {
        let mut backlog = self.backlog();
        backlog.has_thread = !backlog.items.is_empty();
        backlog.items.pop_front()
    }

    fn backlog(&self) -> MutexGuard<'_, Backlog> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
