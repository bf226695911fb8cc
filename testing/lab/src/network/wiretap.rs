//! The one place from which each frame of the lab is seen once.

use mbcf_os::tap::{Direction, Tap, Tapped};

use super::Network;
use super::switch::BRIDGE_INDEX;
use crate::error::{Context, Result};

pub(crate) struct Wiretap {
    pub tap: Tap,
}

impl Network {
    /// Every frame enters the switch by one port, or else crosses node 1's end of the only cable.
    pub fn wiretap(&self) -> Result<Wiretap> {
        let (namespace, direction) = match &self.switch {
            Some(switch) => (&switch.namespace, Direction::Incoming),
            None => (&self.nodes[0].namespace, Direction::Both),
        };
        namespace.visit()?;
        let tap = Tap::open(direction).trying_to("listen to the lab's network")?;
        Ok(Wiretap { tap })
    }
}

impl Wiretap {
    /// The frames that are ready. The cables' ends are numbered after the bridge, whose own copy
    /// of each broadcast is left out.
    pub fn read(&mut self) -> impl Iterator<Item = Tapped> {
        let frames = self.tap.read().into_iter().flatten();
        frames.filter(|frame| frame.interface > BRIDGE_INDEX)
    }
}
