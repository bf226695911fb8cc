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

/// With this much waiting to be closed, nothing more is taken from the user.
const MAX_BACKLOG: usize = 256;

/// Nothing can be waited on for the other end's reading.
const READ_POLL: Duration = Duration::from_millis(100);

#[derive(Debug)]
enum Garbage {
    Descriptor(OwnedFd),
    /// With whether descriptors of ours may be in it.
    Connection(Connection, bool, Vec<Lease>),
}

#[derive(Debug, Default)]
struct Heap {
    garbage: VecDeque<Garbage>,
    has_thread: bool,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Closer(Arc<Mutex<Heap>>);

impl Closer {
    pub fn close(&self, fds: Vec<OwnedFd>) {
        self.add(fds.into_iter().map(Garbage::Descriptor));
    }

    /// Hangs up now, and closes when that is safe.
    ///
    /// The kernel limits the descriptors that we have in flight, to all users together. So a
    /// connection that `has_lent` some counts against its user until they have been taken or lost.
    pub fn hang_up(&self, connection: Connection, has_lent: bool, leases: Vec<Lease>) {
        if !connection.drain() || has_lent && connection.has_unread() {
            self.add([Garbage::Connection(connection, has_lent, leases)]);
        }
    }

    pub fn is_backlogged(&self) -> bool {
        self.heap().garbage.len() >= MAX_BACKLOG
    }

    pub fn is_idle(&self) -> bool {
        let heap = self.heap();
        heap.garbage.is_empty() && !heap.has_thread
    }

    fn add(&self, garbage: impl IntoIterator<Item = Garbage>) {
        let mut heap = self.heap();
        heap.garbage.extend(garbage);
        if !heap.has_thread && !heap.garbage.is_empty() {
            let (closer, thread) = (self.clone(), thread::Builder::new());
            // If none can be started, the user's next request tries again.
            let started = thread.name("mbcfd-closer".into());
            heap.has_thread = started.spawn(move || closer.work()).is_ok();
        }
    }

    fn work(&self) {
        while let Some(garbage) = self.next() {
            match garbage {
                Garbage::Descriptor(fd) => drop(fd),
                Garbage::Connection(connection, has_lent, leases) => {
                    while has_lent && connection.has_unread() {
                        thread::sleep(READ_POLL);
                    }
                    drop((connection, leases));
                }
            }
        }
    }

    fn next(&self) -> Option<Garbage> {
        let mut heap = self.heap();
        heap.has_thread = !heap.garbage.is_empty();
        heap.garbage.pop_front()
    }

    fn heap(&self) -> MutexGuard<'_, Heap> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
