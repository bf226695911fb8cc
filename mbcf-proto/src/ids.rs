//! A type for each kind of number.

use std::fmt;
use std::ops::{Add, AddAssign, Sub};

/// A node's number, unique in its cluster.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(pub u32);

impl NodeId {
    /// The highest node number.
    pub const MAX: Self = Self(0xffff);
}

/// One engine of a node. Lane 0 is the daemon; any other belongs to a single task.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Lane(pub u8);

impl Lane {
    /// The daemon's lane.
    pub const DAEMON: Self = Self(0);
}

/// A physical task number: 8 bits of lane, 12 of generation and 12 of seat.
///
/// No two live tasks of a lane share a seat. The generation keeps the number of a task that has
/// gone from naming its successor.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TaskId(pub u32);

impl TaskId {
    /// How many tasks a lane can hold.
    #[doc(hidden)]
    pub const SEATS: usize = 1 << 12;

    /// The daemon's own task, through which it talks to other daemons. No other has this number.
    #[doc(hidden)]
    pub const SERVICE: Self = Self(0);

    /// Builds a task number from the low bits of `generation` and `seat`.
    #[doc(hidden)]
    pub fn new(lane: Lane, generation: u32, seat: usize) -> Self {
        Self(u32::from(lane.0) << 24 | (generation & 0xfff) << 12 | (seat % Self::SEATS) as u32)
    }

    /// The lane that serves the task.
    #[doc(hidden)]
    #[inline]
    pub fn lane(self) -> Lane {
        Lane((self.0 >> 24) as u8)
    }

    /// The task's place in its lane's table.
    #[doc(hidden)]
    #[inline]
    pub fn seat(self) -> usize {
        self.0 as usize % Self::SEATS
    }
}

/// A task's access key. Debug output hides it.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Key(pub u32);

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

/// One end of a channel: a node's daemon, or a task that has a lane of its own.
///
/// Naming the task, and not just its lane, keeps the lane's next holder from being mistaken
/// for it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Endpoint {
    /// The node.
    pub node: NodeId,
    /// The task that holds the lane, or 0 for the daemon.
    pub holder: TaskId,
}

impl Endpoint {
    /// A node's daemon.
    pub fn daemon(node: NodeId) -> Self {
        let holder = TaskId(0);
        Self { node, holder }
    }

    /// The endpoint that serves a task.
    #[inline]
    pub fn of(node: NodeId, task: TaskId) -> Self {
        match task.lane() {
            Lane::DAEMON => Self::daemon(node),
            _ => Self { node, holder: task },
        }
    }

    /// Whether it is a daemon.
    #[inline]
    pub fn is_daemon(self) -> bool {
        self.holder.lane() == Lane::DAEMON
    }
}

/// Names one end's part in one life of a channel. Zero means "not known yet".
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Epoch(pub u32);

/// Names one run of one engine in sealed frames. It is random. Zero means "whichever is there".
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Life(pub u64);

/// The digest of a cluster's name, carried by every frame.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct ClusterId(pub u32);

impl ClusterId {
    /// The CRC32C of the name.
    pub fn named(name: &str) -> Self {
        Self(crc_fast::crc32_iscsi(name.as_bytes()))
    }
}

/// A 32-bit counter that wraps: a frame's sequence number or a request's number.
///
/// It has no order. Subtracting gives the distance forwards from the right-hand side.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Serial(pub u32);

impl Serial {
    /// Whether `self` lies in the half of the circle that follows `other`.
    #[inline]
    pub fn is_after(self, other: Self) -> bool {
        (self - other).cast_signed() > 0
    }
}

impl Add<u32> for Serial {
    type Output = Self;

    #[inline]
    fn add(self, steps: u32) -> Self {
        Self(self.0.wrapping_add(steps))
    }
}

impl AddAssign<u32> for Serial {
    #[inline]
    fn add_assign(&mut self, steps: u32) {
        *self = *self + steps;
    }
}

impl Sub for Serial {
    type Output = u32;

    #[inline]
    fn sub(self, earlier: Self) -> u32 {
        self.0.wrapping_sub(earlier.0)
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for TaskId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}", self.0)
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.holder.lane() {
            Lane::DAEMON => write!(f, "node {}", self.node),
            Lane(lane) => write!(f, "node {} lane {lane}", self.node),
        }
    }
}
