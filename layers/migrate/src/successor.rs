//! A stopped copy of a task, and how it takes the original's place.

use std::time::Duration;

use mbcf_user::dir::{Contents, Flags, Memory, Name, Refusal};
use mbcf_user::raw::Backoff;
use mbcf_user::{Handle, Options, Region, Task, raw};
use mdir::Party;

use crate::frozen::{self, is_in, party, relocate};
use crate::{Arrival, Image, Result};

pub(crate) struct Successor {
    task: Task,
    origin: Party,
    state: Vec<u8>,
    regions: Vec<Region>,
    entries: Vec<Entry>,
    /// The names of the original's endpoints and groups. Those stay behind, so their names are freed.
    left_behind: Vec<Name>,
}

/// An entry that is not registered yet, but has the memory for its contents.
struct Entry {
    name: Name,
    flags: Flags,
    memory: Option<Memory>,
}

impl Image {
    /// Attaches a task, and makes it the one that was saved. While that or another copy has one of
    /// its names, this fails with [`Refusal::Exists`].
    pub fn restore(&self, options: &Options) -> Result<Arrival> {
        Successor::new(options.attach()?, self)?.stand_in()
    }
}

impl Successor {
    /// Makes a task that has nothing yet into a copy.
    pub fn new(task: Task, image: &Image) -> Result<Self> {
        let parts = image.parts();
        frozen::shut(&task)?;
        task.set_key(parts.key)?;
        let regions = raw::lay_out(&task, &parts.layout)?;
        for (region, range) in regions.iter().zip(&parts.memory) {
            region.write(0, &image.as_bytes()[range.clone()]);
        }
        let (mut entries, mut left_behind) = (Vec::new(), Vec::new());
        for holding in &parts.holdings {
            if is_of_a_layer(&holding.contents, parts.origin) {
                left_behind.push(holding.name.clone());
                continue;
            }
            let handle = renewed(&holding.contents, parts.origin, party(&task));
            let contents = handle.as_ref().map_or(&*holding.contents, String::as_bytes);
            let memory = (!contents.is_empty()).then(|| task.directory().alloc(contents.len()));
            entries.push(Entry {
                name: holding.name.clone(),
                flags: holding.flags,
                memory: memory
                    .transpose()?
                    .inspect(|memory| memory.write(0, contents)),
            });
        }
        Ok(Self {
            task,
            origin: parts.origin,
            state: image.state().to_vec(),
            regions,
            entries,
            left_behind,
        })
    }

    /// Checks that the original has handed its entries over, and that this user may have them.
    pub fn expect_names(&self) -> Result<()> {
        let count = (self.entries.len() + self.left_behind.len()) as u32;
        Ok(self.task.directory().expect(self.origin, count)?)
    }

    /// Takes over from an original that has committed. There is no way back, so a name that cannot
    /// be had within `max_wait` is only reported.
    pub fn succeed(mut self, max_wait: Duration) -> Result<Arrival> {
        self.task.directory().inherit(self.origin)?;
        let (mut backoff, mut lost) = (Backoff::new(max_wait), Vec::new());
        for entry in std::mem::take(&mut self.entries) {
            match self.secure(&entry, &mut backoff) {
                Ok(()) => self.entries.push(entry),
                Err(mbcf_user::Error::Directory(_)) => lost.push(entry.name),
                Err(error) => return Err(error.into()),
            }
        }
        for name in &self.left_behind {
            // If it was not inherited, it has gone with the original.
            _ = self.task.directory().remove(name);
        }
        self.start(lost)
    }

    /// Registers every name anew, which fails while the original or another copy has one.
    fn stand_in(self) -> Result<Arrival> {
        for entry in &self.entries {
            self.adopt(entry, true)?;
        }
        self.start(Vec::new())
    }

    /// An entry is not inherited if the original has died since, or its node was given up.
    fn secure(&self, entry: &Entry, backoff: &mut Backoff) -> mbcf_user::Result<()> {
        use mbcf_user::Error::Directory;
        loop {
            match self.adopt(entry, false) {
                Err(Directory(Refusal::NotFound | Refusal::NotOwner)) => {}
                outcome => return outcome,
            }
            match self.adopt(entry, true) {
                Err(Directory(Refusal::Exists)) if backoff.lasts(&self.task)? => {}
                outcome => return outcome,
            }
            self.task.directory().inherit(self.origin)?;
        }
    }

    fn adopt(&self, entry: &Entry, is_new: bool) -> mbcf_user::Result<()> {
        let contents = entry.memory.clone().map_or(Contents::NONE, Contents::from);
        let directory = self.task.directory();
        directory.adopt((&entry.name, entry.flags), contents, is_new)
    }

    fn start(self, mut lost: Vec<Name>) -> Result<Arrival> {
        frozen::open(&self.task)?;
        let running = |entry: &Entry| !entry.flags.contains(Flags::STOP);
        for Entry { name, .. } in self.entries.into_iter().filter(running) {
            match self.task.directory().resume(&name) {
                Err(mbcf_user::Error::Directory(_)) => lost.push(name),
                outcome => outcome?,
            }
        }
        Ok(Arrival {
            task: self.task,
            state: self.state,
            regions: self.regions,
            lost,
        })
    }
}

/// What to publish in place of `contents`, if they are a handle of the original.
fn renewed(contents: &[u8], origin: Party, copy: Party) -> Option<String> {
    let handle: Handle = str::from_utf8(contents).ok()?.parse().ok()?;
    is_in(handle, origin).then(|| relocate(handle, copy).to_string())
}

/// Whether `contents` lead to a mailbox of the original: `mbcf-PROTOCOL/VERSION HANDLE ...`, as
/// `mbcf-active` and `mbcf-group` write them.
fn is_of_a_layer(contents: &[u8], origin: Party) -> bool {
    let mut words = str::from_utf8(contents).unwrap_or_default().split(' ');
    let is_tag = |word: &str| word.starts_with("mbcf-") && word.contains('/');
    let is_own = |word: &str| word.parse().is_ok_and(|handle| is_in(handle, origin));
    words.next().is_some_and(is_tag) && words.next().is_some_and(is_own)
}
