//! Whether a join that finds no member may found the group.
//!
//! The directory cannot tell a group that has ended from one that is out of reach. A process that was
//! cut off from a group knows better, so it remembers that until it has joined again.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Mutex;

use mbcf_user::raw::lock;

/// What a join does if it finds no member of the group.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Founding {
    /// It founds the group, unless this process was cut off from it. It then waits for the others.
    #[default]
    UnlessCutOff,
    /// It waits for a member.
    Never,
    /// It founds the group. If the old one still runs behind a partition, the two never merge.
    Always,
}

/// A group, as the tasks of one daemon see it: that daemon's socket, and the group's name.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct GroupId(pub PathBuf, pub String);

/// The groups that this process has been cut off from.
static CUT_OFF: Mutex<BTreeSet<GroupId>> = Mutex::new(BTreeSet::new());

impl GroupId {
    pub fn may_found(&self, founding: Founding) -> bool {
        match founding {
            Founding::UnlessCutOff => !lock(&CUT_OFF).contains(self),
            Founding::Never => false,
            Founding::Always => true,
        }
    }

    pub fn note_cut_off(&self) {
        lock(&CUT_OFF).insert(self.clone());
    }

    pub fn note_joined(&self) {
        lock(&CUT_OFF).remove(self);
    }
}
