//! The daemon's hold on the link, for all the lanes of its node.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use mbcf_proto::link::LANES;

use super::ethernet::{Fanout, look_up};
use super::udp::Ports;
use super::watcher::Watcher;
use super::{LaneLink, Link, LinkError, Settings};

/// Opens and closes lanes, and follows changes to the interface.
///
/// On Ethernet its methods can wait some milliseconds for an RCU grace period, so keep them off
/// the thread that moves frames.
#[derive(Debug)]
pub struct Hub {
    medium: Medium,
    settings: Settings,
    /// The direct lanes in use.
    open: Vec<u8>,
    watcher: Option<Watcher>,
}

#[derive(Debug)]
enum Medium {
    Ethernet(Fanout),
    Udp(Ports),
}

impl Hub {
    /// Opens raw Ethernet on `interfaces`, best first, which may be down. The link is lane 0's.
    pub fn ethernet(interfaces: &[impl AsRef<str>]) -> Result<(Self, Link), LinkError> {
        // Watching starts before looking, so that no change falls in between.
        let watcher = Watcher::new().ok();
        let names = interfaces.iter().map(|name| name.as_ref().to_owned());
        let (fanout, settings, socket) = Fanout::open(names.collect())?;
        Self::start(Medium::Ethernet(fanout), settings, socket, watcher)
    }

    /// Whether [`Hub::ethernet`] would find these interfaces fit. It opens nothing.
    pub fn check_ethernet(interfaces: &[String]) -> Result<(), LinkError> {
        look_up(interfaces, None).map(drop)
    }

    /// Opens UDP at `listen`. The link is lane 0's.
    ///
    /// Lane `n` gets port `first_lane_port + n - 1`, or any free port if that is `None`.
    pub fn udp(
        listen: SocketAddr,
        first_lane_port: Option<u16>,
    ) -> Result<(Self, Link), LinkError> {
        let watcher = Watcher::new().ok();
        let (ports, settings, socket) = Ports::open(listen, first_lane_port)?;
        Self::start(Medium::Udp(ports), settings, socket, watcher)
    }

    fn start(
        medium: Medium,
        settings: Settings,
        socket: OwnedFd,
        watcher: Option<Watcher>,
    ) -> Result<(Self, Link), LinkError> {
        let hub = Self {
            medium,
            settings,
            open: Vec::new(),
            watcher,
        };
        Ok((hub, Link::adopt(socket, settings)?))
    }

    /// What [`Link::adopt`] needs.
    pub fn settings(&self) -> Settings {
        self.settings
    }

    /// Opens the lowest free lane, or returns `None` if all are taken.
    pub fn open_lane(&mut self) -> io::Result<Option<LaneLink>> {
        let mut outcome = Ok(None);
        for lane in (1..LANES as u8).filter(|lane| !self.open.contains(lane)) {
            outcome = match &mut self.medium {
                Medium::Ethernet(fanout) => fanout.open_lane(lane, &self.open, self.settings),
                Medium::Udp(ports) => ports.open_lane(lane),
            }
            .map(Some);
            // A fixed port may be held by a stranger, or by a child of the lane's last task.
            if !matches!(&outcome, Err(error) if error.kind() == io::ErrorKind::AddrInUse) {
                break;
            }
        }
        if let Ok(Some(opened)) = &outcome {
            self.open.push(opened.lane);
        }
        outcome
    }

    /// Frees a lane whose task has died or dropped its link.
    ///
    /// On Ethernet, the lane's frames go to lane 0 from now on.
    pub fn close_lane(&mut self, lane: u8) {
        self.open.retain(|&open| open != lane);
        if let Medium::Ethernet(fanout) = &self.medium {
            // If memory is short the frames are lost instead, until the next lane opens or closes.
            let _ = fanout.steer(&self.open);
        }
    }

    /// Readable when it is time to call [`Hub::refresh`]. `None` where netlink is forbidden.
    pub fn watcher(&self) -> Option<BorrowedFd<'_>> {
        self.watcher.as_ref().map(AsFd::as_fd)
    }

    /// Looks at the interface again, and returns the settings if they changed.
    ///
    /// Every lane must then be given them with [`Link::update`]. While the interface is missing
    /// the old settings stand, and what is sent is lost.
    pub fn refresh(&mut self) -> Option<Settings> {
        self.watcher.iter().for_each(Watcher::drain);
        let latest = match &self.medium {
            Medium::Ethernet(fanout) => fanout.refresh(self.settings),
            Medium::Udp(ports) => ports.settings(Some(self.settings)),
        };
        self.settings = latest.ok().filter(|&latest| latest != self.settings)?;
        Some(self.settings)
    }
}
