//! Carrying out the owner's faults.

use super::{Network, needs_switch};
use crate::config::check_node;
use crate::error::{Error, Result};
use crate::faults::{Fault, NodeFault, Throttle};

impl Network {
    pub fn inject(&mut self, fault: Fault) -> Result<()> {
        match fault {
            Fault::Loss(percent) => {
                self.nodes
                    .iter()
                    .try_for_each(|node| node.set_loss(percent))?;
                let mut on_standby = self.nodes.iter().filter(|_| self.plan.standby);
                on_standby.try_for_each(|node| node.set_standby_loss(percent))?;
                self.plan.loss = percent;
            }
            Fault::Offload(on) => {
                self.nodes
                    .iter()
                    .try_for_each(|node| node.set_offload(on))?;
                self.plan.offload = on;
            }
            Fault::SwitchMtu(mtu) => {
                self.plan.check_mtu(mtu)?;
                let switch = self.switch.as_mut().ok_or_else(needs_switch)?;
                switch.mtu = Some(mtu);
                for (position, node) in self.nodes.iter().enumerate() {
                    switch.shape(position, node.mtu)?;
                }
            }
            Fault::Hairpin(on) => {
                let switch = self.switch.as_mut().ok_or_else(needs_switch)?;
                switch.set_hairpin(on)?;
            }
            Fault::Node(number, fault) => {
                check_node(number, self.plan.nodes)?;
                self.inject_at(usize::from(number - 1), fault)?;
            }
        }
        Ok(())
    }

    fn inject_at(&mut self, position: usize, fault: NodeFault) -> Result<()> {
        let node = &mut self.nodes[position];
        match fault {
            NodeFault::LinkUp(up) => {
                node.up = up;
                self.nodes[position].configure(self.plan.link, &self.nodes)?;
                self.await_carrier(position)?;
            }
            NodeFault::StandbyUp(up) => self.set_standby_up(position, up)?,
            NodeFault::TcpBlocked(blocked) => {
                node.blocks_tcp = blocked;
                node.set_loss(self.plan.loss)?;
            }
            NodeFault::RecreateLink => {
                node.delete_interface()?;
                node.generation = node.generation.wrapping_add(1);
                self.lay_cable(position)?;
                for other in &self.nodes {
                    other.learn(self.plan.link, &self.nodes[position..=position])?;
                }
                self.await_carrier(position)?;
            }
            NodeFault::Mtu(mtu) => {
                self.plan.check_mtu(mtu)?;
                node.mtu = mtu;
                self.nodes[position].configure(self.plan.link, &self.nodes)?;
                self.resize_throttles(position)?;
                self.await_carrier(position)?;
            }
            NodeFault::ThrottleFrom(throttle) => {
                check_throttle(throttle)?;
                node.set_throttle(throttle)?;
                node.throttle = throttle;
            }
            NodeFault::ThrottleTo(throttle) => {
                check_throttle(throttle)?;
                let switch = self.switch.as_mut().ok_or_else(needs_switch)?;
                switch.ports[position].throttle = throttle;
                switch.shape(position, node.mtu)?;
            }
        }
        Ok(())
    }

    /// A token bucket is sized for the MTU, and would drop frames larger than that.
    fn resize_throttles(&self, position: usize) -> Result<()> {
        let node = &self.nodes[position];
        node.set_throttle(node.throttle)?;
        self.switch
            .as_ref()
            .map_or(Ok(()), |switch| switch.shape(position, node.mtu))
    }
}

fn check_throttle(throttle: Option<Throttle>) -> Result<()> {
    if throttle.is_some_and(|throttle| throttle.bits_per_second < 8 || throttle.queue_bytes == 0) {
        return Err(Error::Invalid(
            "this throttle lets nothing pass; give it a queue and at least 8 bits a second".into(),
        ));
    }
    Ok(())
}
