//! Giving up privilege for good.

use std::io;

use caps::CapSet;
pub use caps::Capability;
use nix::sys::prctl;
use nix::unistd::{Gid, Uid, User, getresuid, setgroups, setresgid, setresuid};

/// A user, and that user's own group.
#[derive(Clone, Copy, Debug)]
pub struct Account(Uid, Gid);

impl Account {
    /// Looks up a user by name or by number.
    pub fn find(name_or_number: &str) -> io::Result<Self> {
        let user = match name_or_number.parse() {
            Ok(number) => User::from_uid(Uid::from_raw(number)),
            Err(_) => User::from_name(name_or_number),
        };
        user?.map(|user| Self(user.uid, user.gid)).ok_or_else(|| {
            let reason = format!("there is no user {name_or_number:?}: `getent passwd` lists them");
            io::Error::new(io::ErrorKind::NotFound, reason)
        })
    }

    /// Becomes this user, keeping the permitted capabilities for [`keep_only`] to choose from.
    pub fn assume(self) -> io::Result<()> {
        let (Self(uid, gid), now) = (self, getresuid()?);
        if [now.real, now.effective, now.saved] != [uid; 3] {
            prctl::set_keepcaps(true)?;
            setgroups(&[])?;
            setresgid(gid, gid, gid)?;
            setresuid(uid, uid, uid)?;
        }
        Ok(())
    }
}

/// Drops every capability but those in `kept`, and the means to gain any by running a program.
/// It binds this thread and those that it starts later.
pub fn keep_only(kept: &[Capability]) -> io::Result<()> {
    let narrow = || {
        let mut held = caps::read(None, CapSet::Permitted)?;
        held.retain(|capability| kept.contains(capability));
        // With nothing inheritable, the ambient set empties too.
        caps::clear(None, CapSet::Inheritable)?;
        caps::set(None, CapSet::Effective, &held)?;
        caps::set(None, CapSet::Permitted, &held)
    };
    narrow().map_err(io::Error::other)?;
    Ok(prctl::set_no_new_privs()?)
}

/// Says whether other processes of our user may read our memory, and whether a crash dumps it.
pub fn set_dumpable(dumpable: bool) -> io::Result<()> {
    Ok(prctl::set_dumpable(dumpable)?)
}
