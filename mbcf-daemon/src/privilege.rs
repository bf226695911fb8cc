//! What the daemon gives up once its link and its socket are open.

use std::fs;

use mbcf_os::process::privilege::{self, Account, Capability};

use crate::error::Error;
use crate::settings::FIRST_OPEN_PORT;
use crate::{Host, LinkKind, Settings};

/// The lowest that leaves the daemon a choice at all, should it be the one that leaks.
const OOM_SCORE_ADJ: &str = "-999";

/// Has the kernel kill the daemon last when memory runs out. It would be first, since every region that
/// it has touched counts as its own memory, although killing it frees none of that.
///
/// An operator's choice stays. Without CAP_SYS_RESOURCE this fails, and `mbcfctl doctor` says so.
fn avoid_oom_killer() {
    let path = "/proc/self/oom_score_adj";
    if fs::read_to_string(path).is_ok_and(|score| score.trim() == "0") {
        _ = fs::write(path, OOM_SCORE_ADJ);
    }
}

pub(crate) fn account(settings: &Settings) -> Result<Option<Account>, Error> {
    let account = settings.user.as_deref().map(Account::find).transpose();
    account.map_err(|error| Error::Usage(format!("--user: {error}")))
}

/// Call it while the process has one thread.
pub(crate) fn reduce(settings: &Settings, host: Host) -> Result<(), Error> {
    avoid_oom_killer();
    if let Some(account) = account(settings)? {
        account.assume().map_err(|error| {
            Error::Usage(format!(
                "cannot change to another user: {error}; start the daemon as root, or leave out --user"
            ))
        })?;
    }
    // Each new lane needs a socket. Following an interface that is made again needs nothing.
    privilege::keep_only(match (settings.link, settings.lane_ports) {
        (LinkKind::Ethernet, _) => &[Capability::CAP_NET_RAW],
        (LinkKind::Udp, Some(..FIRST_OPEN_PORT)) => &[Capability::CAP_NET_BIND_SERVICE],
        (LinkKind::Udp, _) => &[],
    })?;
    // Its memory holds every task's regions and key.
    Ok(privilege::set_dumpable(host == Host::Lab)?)
}
