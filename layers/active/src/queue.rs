//! How other threads hand work to the one that serves an endpoint.

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Mutex, OnceLock};

use mbcf_os::bell::Bell;
use mbcf_user::Task;
use mbcf_user::raw::lock;

/// A queue whose reader waits in a task, and is woken from there.
pub(crate) struct Queue<T> {
    /// With the task, until the queue is closed. So what outlives an endpoint keeps no task attached.
    open: Mutex<Option<(Vec<T>, Task)>>,
    /// Spares the reader the lock.
    has_any: AtomicBool,
    /// For a reader that sleeps on descriptors.
    bell: OnceLock<Bell>,
}

/// The reader has gone.
pub(crate) struct Closed;

impl<T> Queue<T> {
    pub fn new(task: &Task) -> Self {
        Self {
            open: Mutex::new(Some((Vec::new(), task.clone()))),
            has_any: AtomicBool::new(false),
            bell: OnceLock::new(),
        }
    }

    pub fn push(&self, item: T) -> Result<(), Closed> {
        let mut open = lock(&self.open);
        let (items, task) = open.as_mut().ok_or(Closed)?;
        items.push(item);
        if !self.has_any.swap(true, SeqCst) {
            self.bell.get().inspect(|bell| bell.ring());
            task.wake().map_err(|_| Closed)?;
        }
        Ok(())
    }

    #[inline]
    pub fn has_any(&self) -> bool {
        self.has_any.load(SeqCst)
    }

    /// Takes all that is queued.
    #[inline]
    pub fn take(&self) -> Vec<T> {
        if !self.has_any() {
            return Vec::new();
        }
        let mut open = lock(&self.open);
        self.has_any.store(false, SeqCst);
        (open.as_mut()).map_or_else(Vec::new, |(items, _)| std::mem::take(items))
    }

    /// A silent bell that the next item rings. Look at the queue again after this.
    pub fn bell(&self) -> io::Result<&Bell> {
        let _no_push = lock(&self.open);
        let bell = match self.bell.get() {
            Some(bell) => bell,
            None => Bell::new().map(|bell| self.bell.get_or_init(|| bell))?,
        };
        bell.clear();
        Ok(bell)
    }

    /// Drops what is queued, and refuses more.
    pub fn close(&self) {
        let contents = lock(&self.open).take();
        drop(contents);
    }
}
