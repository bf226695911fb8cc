//! A packet socket for each lane, in one fanout group.
//!
//! The group hands each frame to exactly one socket, so lanes neither wake nor slow each other.
//! It knows its members only by position, and reorders them whenever one leaves. So none ever
//! does: sockets join in the order of their lanes and are kept for reuse, and they are bound to
//! every interface and filtered to ours, because a socket bound to an interface leaves the group
//! when that goes down. That also spares them `ENETDOWN`, which would keep them readable.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use libc::{PACKET_FANOUT, SOL_PACKET};
use mbcf_proto::link::{ETHER_TYPE, ETHERNET_HEADER, MAX_FRAME, Rail};
use nix::errno::Errno;
use nix::sys::socket::{AddressFamily, SockFlag, SockType, bind, socket};

use super::ring::{self, Ring};
use super::{Geometry, filter};
use crate::link::interface::Interface;
use crate::link::settings::Nic;
use crate::link::{Kind, LaneLink, LinkError, Settings, buffers, interface};
use crate::sys::{get_option, link_address, set_int, take_packet_counts};

/// The sockets of all the lanes that have ever been open.
#[derive(Debug)]
pub(in crate::link) struct Fanout {
    interfaces: Vec<String>,
    /// The value of `PACKET_FANOUT` that joins the group.
    group: i32,
    /// Indexed by lane.
    members: Vec<Member>,
}

#[derive(Debug)]
struct Member {
    socket: OwnedFd,
    /// How many frames the kernel had put in the ring when we last asked, modulo 2³².
    stored: u32,
}

impl Fanout {
    /// Also returns lane 0's socket.
    pub fn open(interfaces: Vec<String>) -> Result<(Self, Settings, OwnedFd), LinkError> {
        let mut settings = look_up(&interfaces, None)?;
        let socket = packet_socket().map_err(|errno| match errno {
            Errno::EPERM | Errno::EACCES => no_capability(),
            other => other.into(),
        })?;
        settings.ring = Geometry::for_frames_of(settings.max_frame());

        let new_group = (libc::PACKET_FANOUT_CBPF | libc::PACKET_FANOUT_FLAG_UNIQUEID) << 16;
        join(&socket, new_group as i32, settings.ring)?;
        filter::admit(&socket, settings.nics())?;
        let mut group = 0;
        get_option(&socket, SOL_PACKET, PACKET_FANOUT, &mut group)?;

        let members = vec![Member {
            socket: socket.try_clone()?,
            stored: 0,
        }];
        Ok((
            Self {
                interfaces,
                group,
                members,
            },
            settings,
            socket,
        ))
    }

    /// Opens `lane`, the lowest that is not among `open`.
    pub fn open_lane(&mut self, lane: u8, open: &[u8], settings: Settings) -> io::Result<LaneLink> {
        if usize::from(lane) == self.members.len() {
            let socket = packet_socket()?;
            join(&socket, self.group, settings.ring)?;
            self.members.push(Member { socket, stored: 0 });
        }
        let member = &mut self.members[usize::from(lane)];
        member.reset(settings.ring)?;
        filter::admit(&member.socket, settings.nics())?;
        let socket = member.socket.try_clone()?;
        self.steer(&[open, &[lane]].concat())?;
        Ok(LaneLink {
            lane,
            port: 0,
            socket,
        })
    }

    /// Gives each of the `open` lanes its frames, and lane 0 all others.
    pub fn steer(&self, open: &[u8]) -> nix::Result<()> {
        filter::steer(&self.members[0].socket, open)
    }

    /// Follows the interfaces that have our names now.
    pub fn refresh(&self, old: Settings) -> Result<Settings, LinkError> {
        let new = look_up(&self.interfaces, Some(old))?;
        if new.nics.map(|nic| nic.index) != old.nics.map(|nic| nic.index) {
            for member in &self.members {
                filter::admit(&member.socket, new.nics())?;
            }
        }
        Ok(new)
    }
}

impl Member {
    /// Empties the ring for a new owner, whatever state the last left it in.
    ///
    /// The kernel does not tell its position in the ring, but it counts the frames it has stored.
    /// Nothing is steered here now, so the count holds still.
    fn reset(&mut self, geometry: Geometry) -> io::Result<()> {
        let (stored, _) = take_packet_counts(&self.socket)?;
        self.stored = self.stored.wrapping_add(stored);
        Ring::map(self.socket.as_fd(), geometry)?.reset(self.socket.as_fd(), self.stored);
        Ok(())
    }
}

/// The settings for some interfaces. Where one is missing, what the `old` ones say of it stands.
pub fn look_up(names: &[String], old: Option<Settings>) -> Result<Settings, LinkError> {
    let repeats = (1..names.len()).any(|place| names[..place].contains(&names[place]));
    if repeats || !(1..=Rail::COUNT).contains(&names.len()) {
        return Err(LinkError::InterfaceList);
    }
    let (all, mut settings) = (interface::list()?, old.unwrap_or_default());
    for (nic, name) in settings.nics.iter_mut().zip(names) {
        *nic = find(name, &all).or_else(|error| old.map(|_| *nic).ok_or(error))?;
    }
    (settings.kind, settings.rails) = (Kind::Ethernet as u16, names.len() as u16);
    // A frame that has been made must fit whichever interface it is repeated on.
    let limits = settings.nics().iter().map(|nic| nic.max_frame);
    settings.max_frame = limits.min().unwrap_or(0).into();
    Ok(settings)
}

fn find(name: &str, all: &[Interface]) -> Result<Nic, LinkError> {
    let Some(found) = all.iter().find(|one| one.name == name) else {
        let usable = all.iter().filter(|one| one.mac.is_some());
        return Err(LinkError::NoSuchInterface {
            name: name.into(),
            existing: usable.map(|one| one.name.clone()).collect(),
        });
    };
    Ok(Nic {
        index: found.index,
        mac: found
            .mac
            .ok_or_else(|| LinkError::NotEthernet(name.into()))?,
        max_frame: (found.mtu as usize + ETHERNET_HEADER).min(MAX_FRAME) as u16,
    })
}

/// A socket that receives nothing yet.
fn packet_socket() -> nix::Result<OwnedFd> {
    let socket = socket(
        AddressFamily::Packet,
        SockType::Raw,
        SockFlag::SOCK_CLOEXEC,
        None,
    )?;
    // Between binding and joining the group, it would get a copy of every lane's frames.
    filter::admit(&socket, &[])?;
    buffers::enlarge(&socket);
    Ok(socket)
}

fn join(socket: &OwnedFd, group: i32, geometry: Geometry) -> nix::Result<()> {
    ring::attach(socket.as_fd(), geometry)?;
    bind(socket.as_raw_fd(), &link_address(ETHER_TYPE, 0))?;
    set_int(socket, SOL_PACKET, PACKET_FANOUT, group)
}

fn no_capability() -> LinkError {
    let program = std::env::current_exe().unwrap_or_else(|_| "PROGRAM".into());
    LinkError::NoCapability {
        program: program.display().to_string(),
    }
}
