//! Carrying out the owner's faults.

use super::Network;
use super::ethernet::Ethernet;
use crate::address;
use crate::config::check_node;
use crate::error::{Error, Result};
use crate::faults::{Fault, NodeFault, Throttle};

impl Network {
    pub fn inject(&mut self, fault: Fault) -> Result<()> {
        let (main, nodes) = (&mut self.main, usize::from(self.plan.nodes));
        match fault {
            Fault::Loss(percent) => {
                for ethernet in [main].into_iter().chain(&mut self.standby) {
                    for interface in &mut ethernet.ends[..nodes] {
                        interface.loss = percent;
                        interface.apply_loss()?;
                    }
                }
                Ok(())
            }
            Fault::Offload(on) => main.ends[..nodes].iter_mut().try_for_each(|interface| {
                interface.offload = on;
                interface.apply_offload()
            }),
            Fault::SwitchMtu(mtu) => {
                self.plan.check_mtu(mtu)?;
                let mut ports = port(main, 0)?..main.ends.len();
                main.switch_mtu = Some(mtu);
                ports.try_for_each(|port| main.apply_throttle(port))
            }
            Fault::Hairpin(on) => {
                let mut ports = port(main, 0)?..main.ends.len();
                main.hairpin = on;
                ports.try_for_each(|port| main.join_bridge(port))
            }
            Fault::Node(number, fault) => {
                check_node(number, self.plan.nodes)?;
                self.inject_at(usize::from(number - 1), fault)
            }
        }
    }

    fn inject_at(&mut self, node: usize, fault: NodeFault) -> Result<()> {
        let main = &mut self.main;
        match fault {
            NodeFault::LinkUp(up) => {
                main.ends[node].up = up;
                main.configure(node)
            }
            NodeFault::StandbyUp(up) => {
                let absent =
                    || Error::Invalid("this lab has one network; ask for a standby".into());
                let standby = self.standby.as_mut().ok_or_else(absent)?;
                standby.ends[node].up = up;
                standby.configure(node)
            }
            NodeFault::TcpBlocked(blocked) => {
                main.ends[node].blocks_tcp = blocked;
                main.ends[node].apply_loss()
            }
            NodeFault::RecreateLink => {
                main.ends[node].act("delete", |device| device.delete())?;
                main.ends[node].mac.iter_mut().for_each(address::renew);
                main.lay_cable(node)?;
                for other in main.nodes() {
                    other.learn(&main.ends[node..=node])?;
                }
                main.await_carrier(node)
            }
            NodeFault::Mtu(mtu) => {
                self.plan.check_mtu(mtu)?;
                main.ends[node].mtu = mtu;
                // A token bucket is sized for the MTU, and would drop frames larger than that.
                let mut ends = [node].into_iter().chain(main.port(node));
                ends.try_for_each(|end| main.apply_throttle(end))?;
                main.configure(node)
            }
            NodeFault::ThrottleFrom(throttle) => set_throttle(main, node, throttle),
            NodeFault::ThrottleTo(throttle) => set_throttle(main, port(main, node)?, throttle),
        }
    }
}

fn port(ethernet: &Ethernet, node: usize) -> Result<usize> {
    let cure = "these two nodes share a cable; ask for a switch between them";
    ethernet
        .port(node)
        .ok_or_else(|| Error::Invalid(cure.into()))
}

fn set_throttle(ethernet: &mut Ethernet, end: usize, throttle: Option<Throttle>) -> Result<()> {
    if throttle.is_some_and(|throttle| throttle.bits_per_second < 8 || throttle.queue_bytes == 0) {
        return Err(Error::Invalid(
            "this throttle lets nothing pass; give it a queue and at least 8 bits a second".into(),
        ));
    }
    ethernet.ends[end].throttle = throttle;
    ethernet.apply_throttle(end)
}
