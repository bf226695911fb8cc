//! Telling the user why a job stands still.

use humantime::format_duration;
use mbcf_match::{Address, Delay, Error};
use mbcf_user::{Fault, Handle};

use super::endpoint::Endpoint;
use crate::settings::{PEER_TIMEOUT, Settings, UNEXPECTED_LIMIT};
use crate::stderr::{tell, warn};

impl Endpoint {
    #[inline]
    pub fn report_delays(&mut self, settings: &Settings) {
        while let Some(delay) = self.inner.take_delay() {
            self.report_delay(delay, settings);
        }
    }

    #[cold]
    fn report_delay(&mut self, delay: Delay, settings: &Settings) {
        let own = name(self.inner.address());
        match delay {
            // No network lies between them, and its death would be known at once. It only waits for a core.
            Delay::Silent(peer) if peer.node() == self.inner.address().node() => {}
            Delay::Silent(peer) => warn(format_args!(
                "{own} is waiting for {}, which does not answer; it gives up after {}, or what {PEER_TIMEOUT} says",
                name(peer),
                format_duration(settings.peer_timeout),
            )),
            Delay::AtLimit(peer) => warn(format_args!(
                "{own} is waiting for {}, which holds as many messages with no receive as it may; post the receives sooner, or raise {UNEXPECTED_LIMIT} from {} bytes",
                name(peer),
                settings.unexpected_limit,
            )),
            // A receive from any source could be waiting for that peer, so everything fails.
            Delay::Incompatible(peer) => {
                tell(format_args!(
                    "{own} cannot talk to {}: {}",
                    name(peer),
                    Error::Version
                ));
                self.told = true;
                self.inner.fail(Error::Version);
            }
        }
    }
}

/// Says why an operation has failed, since MPI shows only the error's class.
pub(super) fn tell_failure(error: &Error) {
    match error {
        Error::PeerGone(Fault::PeerLost | Fault::Unreachable) => tell(format_args!(
            "{error}; to wait longer, raise {PEER_TIMEOUT}"
        )),
        _ => tell(error),
    }
}

/// As `mbcfctl tasks` lists it.
fn name(address: Address) -> String {
    let fifo = Handle::from_bytes(address.to_bytes());
    format!("task {} on node {}", fifo.task(), fifo.node())
}
