//! Handlers' entries in the directory.

use std::time::Duration;

use mbcf_user::dir::{Name, Refusal};
use mbcf_user::raw::Backoff;
use mbcf_user::{Handle, Task};

use crate::wire::HandlerId;
use crate::{Error, Result};

/// What a handler's entry starts with. The digit is the protocol's version.
const TAG: &str = "mbcf-active/1";

/// A handler in some endpoint, from [`Endpoint::find`](crate::Endpoint::find). Any endpoint can
/// call it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Target {
    pub(crate) address: Handle,
    pub(crate) handler: HandlerId,
}

impl Target {
    pub(crate) fn publish(self, task: &Task, name: Name) -> Result<Name> {
        let entry = format!("{TAG} {} {}", self.address, self.handler.0);
        Ok(task.directory().insert(name, &entry)?)
    }

    /// Looks for a name until `timeout` has passed, or `pause` between two looks gives false.
    pub(crate) fn find(
        task: &Task,
        name: Name,
        timeout: Duration,
        pause: impl Fn(Duration) -> Result<bool>,
    ) -> Result<Self> {
        let mut backoff = Backoff::slow(timeout);
        loop {
            if let Some(target) = Self::look_up(task, &name)? {
                return Ok(target);
            } else if !backoff.next_pause().map_or(Ok(false), &pause)? {
                return Err(Error::NotFound(name));
            }
        }
    }

    /// `None` if the name is not registered, or its owner is going or moving.
    fn look_up(task: &Task, name: &Name) -> Result<Option<Self>> {
        use Refusal::{BadContents, NotFound, OwnerGone, Stopped};
        match task.directory().get(name) {
            Ok(entry) => Self::parse(&entry)
                .map(Some)
                .ok_or_else(|| Error::NotAHandler(name.clone())),
            Err(mbcf_user::Error::Directory(NotFound | OwnerGone | Stopped | BadContents)) => {
                Ok(None)
            }
            Err(error) => Err(error.into()),
        }
    }

    fn parse(contents: &[u8]) -> Option<Self> {
        let fields: Vec<_> = str::from_utf8(contents).ok()?.split(' ').collect();
        let [TAG, address, handler] = fields[..] else {
            return None;
        };
        Some(Self {
            address: address.parse().ok()?,
            handler: HandlerId(handler.parse().ok()?),
        })
    }
}
