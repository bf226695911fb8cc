//! How a group is found by its name.
//!
//! Every member holds an entry `NAME#N` in the directory. So the name outlives any one of
//! them, and nobody founds a second group while the first is replacing its sequencer. Those that
//! join hold the entry `NAME#door` as a lock, so that only one finds the roster empty.

use mbcf_user::Error::Directory as Refused;
use mbcf_user::Task;
use mbcf_user::dir::{Directory, Name, Refusal};
use mbcf_user::raw::Backoff;

use crate::founding::GroupId;
use crate::{Error, MAX_MEMBERS, Member, Result};

/// Joiners of every release must agree on it.
const LOCK: &str = "#door";

/// What a group's messages are.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Kind {
    Events,
    Object,
}

impl Kind {
    /// What a registration's contents start with. The digit is the protocol's version.
    fn tag(self) -> &'static str {
        match self {
            Self::Events => "mbcf-group/1 ",
            Self::Object => "mbcf-object/1 ",
        }
    }
}

/// An entry, which goes when this is dropped.
pub(crate) struct Registration(Directory, Name);

impl Drop for Registration {
    fn drop(&mut self) {
        // It fails only if the entry has gone already.
        _ = self.0.remove(&self.1);
    }
}

pub(crate) struct Roster {
    pub task: Task,
    name: String,
    kind: Kind,
    /// Where the next search starts, so that a member that has failed us comes last.
    next: usize,
}

impl Roster {
    pub fn new(task: &Task, name: &str, kind: Kind) -> Result<Self> {
        let most = Name::MAX_LEN - LOCK.len();
        if !(1..=most).contains(&name.len()) {
            let cure = format!("a group's name has from 1 to {most} bytes");
            return Err(mbcf_user::Error::Invalid(cure).into());
        }
        Ok(Self {
            task: task.clone(),
            name: name.into(),
            kind,
            next: 0,
        })
    }

    pub fn id(&self) -> GroupId {
        GroupId(self.task.socket().into(), self.name.clone())
    }

    fn registration(&self, number: usize) -> String {
        format!("{}#{number}", self.name)
    }

    /// `None` if it is taken.
    fn hold(&self, name: String, contents: &str) -> Result<Option<Registration>> {
        match self.task.directory().insert(name, contents) {
            Ok(name) => Ok(Some(Registration(self.task.directory(), name))),
            Err(Refused(Refusal::Exists)) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    pub fn lock(&self, backoff: &mut Backoff) -> Result<Registration> {
        loop {
            match self.hold(format!("{}{LOCK}", self.name), "")? {
                Some(lock) => return Ok(lock),
                None => backoff.pause()?,
            }
        }
    }

    pub fn take(&self, me: Member) -> Result<Registration> {
        let contents = format!("{}{}", self.kind.tag(), me.address());
        for name in (0..MAX_MEMBERS).map(|number| self.registration(number)) {
            // A query sends no frame, and a claim asks every node.
            if self.task.directory().query(&name).is_err()
                && let Some(registration) = self.hold(name, &contents)?
            {
                return Ok(registration);
            }
        }
        Err(Error::Full)
    }

    /// Some member, or `None` if the roster is empty.
    pub fn find_member(&mut self, backoff: &mut Backoff) -> Result<Option<Member>> {
        loop {
            let mut is_empty = true;
            for _ in 0..MAX_MEMBERS {
                let name = self.registration(self.next);
                self.next = (self.next + 1) % MAX_MEMBERS;
                match self.task.directory().get(name) {
                    Ok(contents) => return self.parse(&contents).map(Some),
                    Err(Refused(Refusal::NotFound)) => {}
                    Err(Refused(Refusal::OwnerGone | Refusal::BadContents | Refusal::Stopped)) => {
                        is_empty = false
                    }
                    Err(error) => return Err(error.into()),
                }
            }
            if is_empty {
                return Ok(None);
            }
            backoff.pause()?;
        }
    }

    fn parse(&self, contents: &[u8]) -> Result<Member> {
        let text = str::from_utf8(contents).ok();
        let address = text.and_then(|text| text.strip_prefix(self.kind.tag())?.parse().ok());
        (address.map(Member::at)).ok_or_else(|| Error::WrongKind(self.name.clone()))
    }
}
