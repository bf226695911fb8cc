//! What the daemon gives up once its link and its socket are open.

use mbcf_os::process::privilege::{self, Account, Capability};

use crate::error::Error;
use crate::options::FIRST_OPEN_PORT;
use crate::{LinkKind, Settings};

pub(crate) fn account(settings: &Settings) -> Result<Option<Account>, Error> {
    let account = settings.user.as_deref().map(Account::find).transpose();
    account.map_err(|error| Error::Usage(format!("--user: {error}")))
}

/// Call it while the process has one thread.
pub(crate) fn reduce(settings: &Settings) -> Result<(), Error> {
    if let Some(account) = account(settings)? {
        account.assume().map_err(|error| {
            Error::Usage(format!(
                "cannot change to another user: {error}; start the daemon as root, or leave out --user"
            ))
        })?;
    }
    // Each new lane needs a socket. Following an interface that is made again needs nothing.
    privilege::keep_only(match (settings.link, settings.lane_ports) {
        (LinkKind::Ethernet, _) => &[Capability::NetRaw],
        (LinkKind::Udp, Some(..FIRST_OPEN_PORT)) => &[Capability::NetBindService],
        (LinkKind::Udp, _) => &[],
    })?;
    // Its memory holds every task's regions and key.
    Ok(privilege::set_dumpable(settings.is_in_lab)?)
}
