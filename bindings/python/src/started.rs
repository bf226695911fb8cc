//! One operation under way, which can be given up.

use mbcf_user::{Error, PBox, Pending, Result, Task};

/// An operation that has left. If it is given up, nothing waits for it, not even the task's end.
pub struct Started(Option<Pending>);

impl Started {
    /// `None` if the task has no room for it yet.
    pub fn new(task: &Task, pbox: &PBox<'_>) -> Result<Option<Self>> {
        match task.try_start(pbox) {
            Ok(pending) => Ok(Some(Self(Some(pending)))),
            Err(Error::WouldBlock) => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub fn reply(&mut self) -> Result<Option<mbcf_user::Reply>> {
        self.0.as_mut().and_then(Pending::take_if_ended).transpose()
    }
}

impl Drop for Started {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(Pending::forget);
    }
}
