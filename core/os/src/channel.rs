//! Messages to a thread that sleeps on descriptors.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, mpsc};

use crate::bell::Bell;

/// The two ends of a channel that has no bound.
pub fn channel<T>() -> io::Result<(Sender<T>, Receiver<T>)> {
    let ((sender, receiver), bell) = (mpsc::channel(), Arc::new(Bell::new()?));
    Ok((Sender(sender, bell.clone()), Receiver(receiver, bell)))
}

/// The sending end.
pub struct Sender<T>(mpsc::Sender<T>, Arc<Bell>);

impl<T> Sender<T> {
    /// Never blocks. The message is dropped if the other end has gone.
    pub fn send(&self, message: T) {
        _ = self.0.send(message);
        self.1.ring();
    }
}

/// The receiving end. Its descriptor is readable once a message has come.
pub struct Receiver<T>(mpsc::Receiver<T>, Arc<Bell>);

impl<T> Receiver<T> {
    /// The messages that wait. Never blocks.
    pub fn take_all(&self) -> Vec<T> {
        self.1.clear();
        self.0.try_iter().collect()
    }
}

impl<T> AsFd for Receiver<T> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.1.as_fd()
    }
}
