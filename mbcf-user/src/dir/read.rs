//! Finding entries, and reading their contents from their owners' memory.

use std::time::{Duration, Instant};

use mbcf_proto::MAX_RECORD;
use mdir::{Entry, Name, Refusal, Request, Response};

use super::{Directory, checked, entry_of};
use crate::control::garbled;
use crate::thread::lock;
use crate::{Error, Fault, Handle, PBox, Result};

/// How many places a task remembers: as many as one user may register on a node by default.
const PLACES: usize = 1 << 18;

/// How long a reader chases an entry that keeps changing: thousands of attempts, and still short for
/// a person.
const CHASE: Duration = Duration::from_secs(5);

/// The longest wait that the daemon is asked for at a time, so that a task that is closed meanwhile
/// soon notices.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

/// Whether an ID that lives on another node may be found although it is not public.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reach {
    Cache,
    Cluster,
}

impl Directory {
    /// MDIR_GET: an entry's contents. An ID must be public, or live on this node.
    pub fn get(&self, name: impl Into<Name>) -> Result<Vec<u8>> {
        self.fetch(&checked(name)?, Reach::Cache)
    }

    /// MDIR_RmtGET: as [`Directory::get`], wherever an ID lives.
    pub fn remote_get(&self, name: impl Into<Name>) -> Result<Vec<u8>> {
        self.fetch(&checked(name)?, Reach::Cluster)
    }

    /// MDIR_QUERY: an entry as this node knows it. Finding one sends no frame.
    pub fn query(&self, name: impl Into<Name>) -> Result<Entry> {
        self.find(&checked(name)?, Reach::Cache, false)
    }

    /// MDIR_RmtQUERY: an entry as its own node knows it, whether or not it is public.
    pub fn remote_query(&self, name: impl Into<Name>) -> Result<Entry> {
        self.find(&checked(name)?, Reach::Cluster, true)
    }

    /// Waits at most `timeout` until [`Directory::get`] would succeed, and returns the contents.
    pub fn wait(&self, name: impl Into<Name>, timeout: Duration) -> Result<Vec<u8>> {
        let (name, start) = (checked(name)?, Instant::now());
        loop {
            self.wait_entry(&name, timeout.saturating_sub(start.elapsed()))?;
            match self.get(&name) {
                Err(Error::Directory(Refusal::NotFound | Refusal::Closed | Refusal::Stopped)) => {}
                outcome => return outcome,
            }
        }
    }

    /// As [`Directory::wait`], returning the entry.
    pub fn wait_entry(&self, name: impl Into<Name>, timeout: Duration) -> Result<Entry> {
        let (name, start) = (checked(name)?, Instant::now());
        loop {
            let left = timeout.saturating_sub(start.elapsed());
            let millis = left.min(LONGEST_WAIT).as_micros().div_ceil(1000) as u32;
            match self.ask(&Request::Await {
                name: name.clone(),
                millis,
            }) {
                Err(Error::Directory(Refusal::NotFound)) if start.elapsed() < timeout => {}
                // A query waits for the cache to fill, which a short timeout may not have.
                Err(Error::Directory(Refusal::NotFound)) => {
                    return match self.query(name) {
                        Ok(entry) if entry.check_readable().is_ok() => Ok(entry),
                        Ok(_) | Err(Error::Directory(_)) => Err(Error::TimedOut),
                        failure => failure,
                    };
                }
                response => return entry_of(response?),
            }
        }
    }

    /// Every string, every public ID and this node's other IDs, in order of key.
    pub fn list(&self) -> Result<Vec<Entry>> {
        gather(|after| self.ask(&Request::List { after }))
    }

    fn find(&self, name: &Name, reach: Reach, fresh: bool) -> Result<Entry> {
        let entry = entry_of(self.ask(&Request::Query {
            name: name.clone(),
            fresh,
        })?)?;
        match self.is_within(reach, &entry) {
            true => Ok(entry),
            false => Err(Refusal::NotPublic.into()),
        }
    }

    fn is_within(&self, reach: Reach, entry: &Entry) -> bool {
        reach == Reach::Cluster || entry.is_public() || entry.node == self.task.node()
    }

    /// Tries where the contents were last time, then where this node's cache says, then where
    /// their own node says.
    fn fetch(&self, name: &Name, reach: Reach) -> Result<Vec<u8>> {
        let places = &self.state()?.places;
        let known = lock(places).get(name).cloned();
        if let Some(entry) = known.filter(|entry| self.is_within(reach, entry)) {
            match self.read(&entry) {
                Err(Error::Directory(_)) => _ = lock(places).remove(name),
                outcome => return outcome,
            }
        }
        let (mut entry, start) = (self.find(name, reach, false)?, Instant::now());
        loop {
            entry.check_readable()?;
            let refusal = match self.read(&entry) {
                Err(Error::Directory(refusal)) => refusal,
                outcome => return outcome.inspect(|_| self.remember(entry)),
            };
            let tried = entry.contents;
            entry = self.find(name, reach, true)?;
            if entry.contents == tried {
                return Err(refusal.into());
            } else if refusal == Refusal::BadContents && start.elapsed() > CHASE {
                return Err(Refusal::Busy.into());
            }
        }
    }

    /// Only contents have a seal, which is what tells that a remembered entry is out of date.
    fn remember(&self, entry: Entry) {
        if entry.contents.is_some() {
            let mut places = lock(&self.task.session.directory.places);
            if places.len() == PLACES {
                places.clear();
            }
            places.insert(entry.name.clone(), entry);
        }
    }

    /// Reads the contents and then their seal, in one round trip.
    fn read(&self, entry: &Entry) -> Result<Vec<u8>> {
        let Some(place) = entry.contents else {
            return Ok(Vec::new());
        };
        let (len, at) = (place.len as usize, |addr| {
            Handle::new(entry.node, place.task, place.key, addr, 0)
        });
        let piece =
            |offset: usize| PBox::read(at(place.addr).at(offset), (len - offset).min(MAX_RECORD));
        let seal = PBox::read(at(place.seal_addr()), 8);
        let started = match len {
            ..=MAX_RECORD => self.task.start_chain(&[piece(0), seal]),
            _ => self.task.start_chain(&[piece(0), piece(MAX_RECORD), seal]),
        };
        // Each is waited for even after a failure, or the task's next fence would report it.
        let (mut bytes, mut outcome) = (Vec::with_capacity(len + 8), Ok(()));
        for pending in started? {
            outcome = outcome.and(pending.wait().map(|reply| bytes.extend(reply.data())));
        }
        outcome.map_err(|error| match error.fault() {
            None | Some(Fault::DaemonGone) => error,
            Some(Fault::OutOfRange | Fault::NoRights | Fault::Interrupted | Fault::Stopped) => {
                Refusal::BadContents.into()
            }
            Some(_) => Refusal::OwnerGone.into(),
        })?;
        if bytes[len..] != place.seal.to_le_bytes() {
            return Err(Refusal::BadContents.into());
        }
        bytes.truncate(len);
        Ok(bytes)
    }
}

/// A whole listing, given the means to ask for the part that follows a key.
pub(super) fn gather(ask: impl Fn(Option<Name>) -> Result<Response>) -> Result<Vec<Entry>> {
    let mut all: Vec<Entry> = Vec::new();
    loop {
        match ask(all.last().map(|entry| entry.name.clone()))? {
            Response::Entries(entries) if entries.is_empty() => return Ok(all),
            Response::Entries(entries) => all.extend(entries),
            _ => return Err(garbled()),
        }
    }
}
