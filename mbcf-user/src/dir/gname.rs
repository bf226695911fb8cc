//! A task's global name: a cluster ID that leads to it for as long as it lives.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use mbcf_os::process::forks;
use mdir::{Flags, Name};

use super::{Contents, Directory};
use crate::{Error, Result};

/// The first global name that a process's tasks took. It needs no lock, so it survives a fork.
struct SavedName {
    /// One more than the process's count of forks, or 0 while this is not in use.
    generation: AtomicU32,
    id: AtomicU64,
    is_u4: AtomicBool,
}

/// This process's and its parent's, by the parity of their count of forks.
static SAVED_NAMES: [SavedName; 2] = [const {
    SavedName {
        generation: AtomicU32::new(0),
        id: AtomicU64::new(0),
        is_u4: AtomicBool::new(false),
    }
}; 2];

pub(super) fn save_name(name: &Name) {
    let saved_name = &SAVED_NAMES[forks() as usize % 2];
    if saved_name.generation.load(Acquire) != forks() + 1 {
        saved_name.id.store(name.id().unwrap_or(0), Relaxed);
        saved_name.is_u4.store(matches!(name, Name::U4(_)), Relaxed);
        saved_name.generation.store(forks() + 1, Release);
    }
}

/// The guide's `get_gpnameU4` and `get_gpnameU8`: the first global name that the parent process
/// had taken when it forked this one. It does not survive `exec`.
pub fn parent_gname() -> Option<Name> {
    let saved_name = &SAVED_NAMES[forks().checked_sub(1)? as usize % 2];
    (saved_name.generation.load(Acquire) == forks()).then(|| {
        let id = saved_name.id.load(Relaxed);
        match saved_name.is_u4.load(Relaxed) {
            true => Name::U4(id as u32),
            false => Name::U8(id),
        }
    })
}

impl Directory {
    /// The guide's `get_gnameU4`: the task's global name, which is generated if it has none.
    pub fn gname_u4(&self) -> Result<u32> {
        self.gname(Name::NEW_U4, true).map(|id| id as u32)
    }

    /// The guide's `get_gnameU8`. A task has a name of only one of the two sizes.
    pub fn gname_u8(&self) -> Result<u64> {
        self.gname(Name::NEW_U8, true)
    }

    /// The guide's `set_gnameU4`: names a task that has no global name yet. Zero generates one.
    pub fn set_gname_u4(&self, id: u32) -> Result<u32> {
        self.gname(Name::U4(id), false).map(|id| id as u32)
    }

    fn gname(&self, wanted: Name, may_have_one: bool) -> Result<u64> {
        self.with_keeper(|keeper| {
            let name = match keeper.gname.clone() {
                Some(name)
                    if may_have_one
                        && std::mem::discriminant(&name) == std::mem::discriminant(&wanted) =>
                {
                    name
                }
                Some(name) => {
                    return Err(Error::invalid(format_args!(
                        "the task already has the global name {name}; use that"
                    )));
                }
                None => {
                    self.register(keeper, wanted, Contents::NONE, Flags::OPEN | Flags::GNAME)?
                }
            };
            save_name(&name);
            Ok(keeper.gname.insert(name).id().unwrap_or(0))
        })
    }
}
