//! What a task does to its own entries.

use mdir::{Change, Flags, Name, Request, Response};

use super::keeper::Keeper;
use super::memory::{Arena, Source};
use super::{Contents, Directory, Memory, checked, entry_of};
use crate::thread::lock;
use crate::{Result, Task};

impl Directory {
    /// Registers an entry that is open, and that every node caches.
    pub fn insert<'a>(
        &self,
        name: impl Into<Name>,
        contents: impl Into<Contents<'a>>,
    ) -> Result<Name> {
        let name = name.into();
        let public = name.id().map_or(Flags::empty(), |_| Flags::PUBLIC);
        self.set(name, contents, Flags::OPEN | public)
    }

    /// MDIR_SET: registers an entry with any of the open, stop and public flags, and returns its
    /// key. [`Name::NEW_U4`] and [`Name::NEW_U8`] generate one.
    ///
    /// Of all the tasks that try for one key, one succeeds and the rest get [`Refusal::Exists`].
    ///
    /// [`Refusal::Exists`]: super::Refusal::Exists
    pub fn set<'a>(
        &self,
        name: impl Into<Name>,
        contents: impl Into<Contents<'a>>,
        flags: Flags,
    ) -> Result<Name> {
        let name = checked(name)?;
        self.with_keeper(|keeper| {
            self.register(keeper, name, contents.into(), flags - Flags::GNAME)
        })
    }

    pub(super) fn register(
        &self,
        keeper: &mut Keeper,
        name: Name,
        contents: Contents<'_>,
        flags: Flags,
    ) -> Result<Name> {
        let lease = keeper.lease(contents)?;
        let contents = lease.as_ref().map(|lease| lease.0.place());
        let request = Request::Set {
            name,
            owner: self.task.id(),
            flags,
            contents,
        };
        let name = entry_of(self.ask_as(keeper, &request)?)?.name;
        keeper.keep(name.clone(), lease);
        Ok(name)
    }

    /// MDIR_UPDATE: replaces an entry's contents, and sets the open and stop flags that are in
    /// `flags`. A reader gets the old contents or the new, never a mix.
    pub fn update<'a>(
        &self,
        name: impl Into<Name>,
        contents: impl Into<Contents<'a>>,
        flags: Flags,
    ) -> Result<()> {
        let (name, contents) = (checked(name)?, contents.into());
        self.with_keeper(|keeper| {
            let update = |memory: Option<&Memory>| {
                let contents = memory.map(Memory::place);
                self.ask_change(
                    &keeper.task,
                    Some(&name),
                    Change::Update { contents, flags },
                )
            };
            if let Source::Memory(memory) = &contents.0
                && let Some(held) = keeper.leases.get_mut(&name)
                && held.0.shares_with(memory)
            {
                update(Some(memory))?;
                held.0 = memory.clone();
                return Ok(());
            }
            let lease = keeper.lease(contents)?;
            update(lease.as_ref().map(|lease| &lease.0))?;
            keeper.keep(name, lease);
            Ok(())
        })
    }

    /// MDIR_DEL: deletes an entry and frees its contents.
    pub fn remove(&self, name: impl Into<Name>) -> Result<()> {
        self.change_one(name, Change::Delete)
    }

    /// MDIR_OPEN: lets others read an entry's contents.
    pub fn open(&self, name: impl Into<Name>) -> Result<()> {
        self.change_one(name, Change::Raise(Flags::OPEN))
    }

    /// MDIR_CLOSE: undoes [`Directory::open`].
    pub fn close(&self, name: impl Into<Name>) -> Result<()> {
        self.change_one(name, Change::Lower(Flags::OPEN))
    }

    /// MDIR_STOP: suspends reading. Until it is resumed, no reader sees what is written.
    pub fn stop(&self, name: impl Into<Name>) -> Result<()> {
        self.change_one(name, Change::Raise(Flags::STOP))
    }

    /// MDIR_RESUME: undoes [`Directory::stop`].
    pub fn resume(&self, name: impl Into<Name>) -> Result<()> {
        self.change_one(name, Change::Lower(Flags::STOP))
    }

    /// MDIR_GOPUBLIC: has every node cache an ID, as they all do strings.
    pub fn go_public(&self, id: impl Into<Name>) -> Result<()> {
        self.change_one(id, Change::Raise(Flags::PUBLIC))
    }

    /// MDIR_DEL_ALL: deletes all the task's entries but its global name.
    pub fn remove_all(&self) -> Result<()> {
        self.change(None, Change::Delete)
    }

    /// MDIR_CLOSE_ALL.
    pub fn close_all(&self) -> Result<()> {
        self.change(None, Change::Lower(Flags::OPEN))
    }

    /// MDIR_STOP_ALL.
    pub fn stop_all(&self) -> Result<()> {
        self.change(None, Change::Raise(Flags::STOP))
    }

    /// MDIR_RESUME_ALL.
    pub fn resume_all(&self) -> Result<()> {
        self.change(None, Change::Lower(Flags::STOP))
    }

    /// MDIR_ALLOC_MEM: zeroed memory for contents. Dropping it is MDIR_FREE_MEM.
    pub fn alloc(&self, len: usize) -> Result<Memory> {
        self.with_keeper(|keeper| Arena::allocate(&keeper.arena, len))
    }

    /// The memory of one of the task's own entries, if that has contents.
    pub fn memory(&self, name: impl Into<Name>) -> Option<Memory> {
        let keeper = lock(&self.state().ok()?.keeper);
        Some(keeper.as_ref()?.leases.get(&name.into())?.0.clone())
    }

    /// The next key that this task has lost to an older owner, when a partition healed. Until it
    /// is taken here, changing that entry fails with [`Refusal::Lost`](super::Refusal::Lost).
    pub fn take_lost(&self) -> Result<Option<Name>> {
        self.with_keeper(|keeper| match self.ask_as(keeper, &Request::TakeLost)? {
            Response::Lost(name) => {
                keeper.leases.remove(&name);
                keeper.gname.take_if(|gname| *gname == name);
                Ok(Some(name))
            }
            _ => Ok(None),
        })
    }

    fn change_one(&self, name: impl Into<Name>, change: Change) -> Result<()> {
        self.change(Some(checked(name)?), change)
    }

    pub(super) fn change(&self, name: Option<Name>, change: Change) -> Result<()> {
        self.with_keeper(|keeper| {
            self.ask_change(&keeper.task, name.as_ref(), change)?;
            match (change, name) {
                (Change::Delete, Some(name)) => keeper.keep(name, None),
                (Change::Delete, None) => keeper
                    .leases
                    .retain(|name, _| Some(name) == keeper.gname.as_ref()),
                _ => {}
            }
            Ok(())
        })
    }

    fn ask_change(&self, keeper: &Task, name: Option<&Name>, change: Change) -> Result<Response> {
        let name = name.cloned();
        self.ask_on(&keeper.session.control, &Request::Change { name, change })
    }

    pub(super) fn ask_as(&self, keeper: &Keeper, request: &Request) -> Result<Response> {
        self.ask_on(&keeper.task.session.control, request)
    }

    pub(super) fn with_keeper<T>(&self, run: impl FnOnce(&mut Keeper) -> Result<T>) -> Result<T> {
        let mut slot = lock(&self.state()?.keeper);
        // The task may have been closed while we waited for the lock.
        self.task.session.check_attached()?;
        let keeper = slot
            .take()
            .map_or_else(|| Keeper::attach(&self.task.session.socket), Ok)?;
        run(slot.insert(keeper))
    }
}
