//! Giving up privilege for good.

use std::io;

use nix::errno::Errno;
use nix::sys::prctl;
use nix::unistd::{Gid, Uid, User, getresuid, setgroups, setresgid, setresuid};

/// A capability that may be kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Capability {
    /// To bind a port below 1024.
    NetBindService = 10,
    /// To open a packet socket.
    NetRaw = 13,
}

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

/// The kernel's `__user_cap_data_struct`: 32 capabilities of each set.
#[derive(Clone, Copy, Default)]
#[repr(C)]
struct Sets {
    effective: u32,
    permitted: u32,
    inheritable: u32,
}

/// Drops every capability but those in `kept`, and the means to gain any by running a program.
/// It binds this thread and those that it starts later.
pub fn keep_only(kept: &[Capability]) -> io::Result<()> {
    const VERSION_3: u32 = 0x2008_0522;
    let transfer = |call, sets: &mut [Sets; 2]| {
        let mut header = [VERSION_3, 0];
        // SAFETY: both calls take a header and, in this version, two `Sets`.
        Errno::result(unsafe { libc::syscall(call, header.as_mut_ptr(), sets.as_mut_ptr()) })
    };
    let (mut before, mut after) = ([Sets::default(); 2], [Sets::default(); 2]);
    transfer(libc::SYS_capget, &mut before)?;
    let wanted = kept.iter().fold(0, |bits, one| bits | 1 << *one as u32);
    after[0].permitted = wanted & before[0].permitted;
    after[0].effective = after[0].permitted;
    // With nothing inheritable, the ambient set empties too.
    transfer(libc::SYS_capset, &mut after)?;
    Ok(prctl::set_no_new_privs()?)
}

/// Says whether other processes of our user may read our memory, and whether a crash dumps it.
pub fn set_dumpable(dumpable: bool) -> io::Result<()> {
    Ok(prctl::set_dumpable(dumpable)?)
}
