//! Handing all of a task's entries to another. `mbcf-migrate` is the interface to this.

use mdir::{Change, Flags, Name, Party, Request};

use super::gname::save_name;
use super::read::gather;
use super::{Contents, Directory};
use crate::Result;
use crate::thread::lock;

/// One of a task's entries, with a copy of its contents.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Holding {
    /// Its key.
    pub name: Name,
    /// Its state.
    pub flags: Flags,
    /// Its contents, which are empty if it has none.
    pub contents: Vec<u8>,
}

#[doc(hidden)]
impl Directory {
    /// All the task's entries, its global name included.
    pub fn holdings(&self) -> Result<Vec<Holding>> {
        let keeper = lock(&self.state()?.keeper);
        let Some(keeper) = keeper.as_ref() else {
            return Ok(Vec::new());
        };
        let entries = gather(|after| self.ask_as(keeper, &Request::ListOwn { after }))?;
        let holdings = entries.into_iter().map(|entry| {
            let lease = keeper.leases.get(&entry.name);
            Holding {
                contents: lease.map_or_else(Vec::new, |lease| lease.0.to_vec()),
                flags: entry.flags - Flags::MOVING,
                name: entry.name,
            }
        });
        Ok(holdings.collect())
    }

    /// Names the one task that may take this one's entries, or none.
    pub fn name_successor(&self, successor: Option<Party>) -> Result<()> {
        self.change(None, Change::NameSuccessor(successor))
    }

    /// Checks that [`Directory::inherit`] would now take `count` entries.
    pub fn expect(&self, giver: Party, count: u32) -> Result<()> {
        let owner = self.task.id();
        self.ask_as_keeper(&Request::Expect {
            owner,
            giver,
            count,
        })
    }

    /// Takes the entries that `giver` has handed over to this task. They are stopped and empty.
    pub fn inherit(&self, giver: Party) -> Result<()> {
        let owner = self.task.id();
        self.ask_as_keeper(&Request::Inherit { owner, giver })
    }

    /// Gives a stopped entry its contents, having first registered it if it `is_new`. It may be a
    /// global name.
    pub fn adopt(
        &self,
        (name, flags): (&Name, Flags),
        contents: Contents<'_>,
        is_new: bool,
    ) -> Result<()> {
        match is_new {
            true => self.with_keeper(|keeper| {
                self.register(keeper, name.clone(), contents, flags | Flags::STOP)
                    .map(drop)
            })?,
            false => self.update(name, contents, Flags::STOP)?,
        }
        self.with_keeper(|keeper| {
            if flags.contains(Flags::GNAME) {
                save_name(keeper.gname.insert(name.clone()));
            }
            Ok(())
        })
    }

    /// Deletes all the task's entries, its global name too, and waits for nobody to hear of it.
    pub fn resign(&self) -> Result<()> {
        self.state().map(super::State::close)
    }

    fn ask_as_keeper(&self, request: &Request) -> Result<()> {
        self.with_keeper(|keeper| self.ask_as(keeper, request).map(drop))
    }
}
