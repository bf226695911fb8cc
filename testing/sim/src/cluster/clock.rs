//! Runs a cluster in virtual time.

use std::cell::RefCell;

use mbcf_engine::{Consumer, Delivery, Nanos};
use mbcf_proto::Status;
use mbcf_proto::layout::Descriptor;

use super::{Cluster, Post};
use crate::Link;
use crate::network::Tap;

impl Cluster {
    /// Runs one operation to its end.
    pub fn call(&mut self, task: usize, descriptor: &Descriptor) -> Status {
        let ticket = self.submit(task, descriptor);
        self.run_until(Nanos::millis(60_000), |cluster| {
            cluster.outcome(ticket).is_some()
        });
        self.outcome(ticket).unwrap()
    }

    /// Runs until no live task has an operation under way, which must take less than `limit`.
    pub fn settle(&mut self, limit: Nanos) {
        self.run_until(limit, |cluster| {
            cluster
                .tasks
                .iter()
                .all(|task| !task.is_alive || task.pending() == 0)
        });
    }

    /// Runs until `is_done`, which is asked after every step and must agree within `limit`.
    pub fn run_until(&mut self, limit: Nanos, mut is_done: impl FnMut(&Self) -> bool) {
        let end = self.now + limit;
        while !is_done(self) {
            assert!(
                self.step(end),
                "no end within {limit:?} in {:?}",
                self.network.network_faults
            );
        }
    }

    /// Lets time pass.
    pub fn run_for(&mut self, time: Nanos) {
        let end = self.now + time;
        while self.step(end) {}
    }

    /// Goes to the next instant at which anything happens. Returns false if `end` comes first.
    pub fn step(&mut self, end: Nanos) -> bool {
        self.step_consuming(end, |_, _| false)
    }

    /// The same, offering each lane's records to `consume`, with the index of the lane's task.
    pub fn step_consuming(
        &mut self,
        end: Nanos,
        consume: impl FnMut(usize, &Delivery<'_>) -> bool,
    ) -> bool {
        let next = self.schedule.next().min(self.network.next_arrival());
        self.now = next.clamp(self.now, end);
        if next > end {
            return false;
        }
        self.network
            .advance_streams(self.now, |post @ (host, lane)| {
                if let Some(sim_lane) = self.hosts[host].sim_lanes.get_mut(&lane) {
                    self.schedule.wake(post, &mut sim_lane.booking, self.now);
                }
            });
        while let Some(packet) = self.network.take_arrival(self.now) {
            let sim_lanes = &mut self.hosts[packet.host].sim_lanes;
            // On Ethernet the daemon gets the frames of a lane that nobody holds.
            let is_held = sim_lanes.contains_key(&packet.lane);
            let lane = if is_held || self.network.link == Link::Udp {
                packet.lane
            } else {
                0
            };
            if let Some(sim_lane) = sim_lanes.get_mut(&lane) {
                let post = (packet.host, lane);
                self.schedule.wake(post, &mut sim_lane.booking, self.now);
                sim_lane.accept(packet);
            }
        }
        let consume = RefCell::new(consume);
        while let Some(post) = self.schedule.take(self.now) {
            self.give_turn(post, |task, delivery| consume.borrow_mut()(task, delivery));
        }
        true
    }

    fn give_turn(
        &mut self,
        post @ (host, lane): Post,
        consume: impl Fn(usize, &Delivery<'_>) -> bool,
    ) {
        let Some(sim_lane) = self.hosts[host].sim_lanes.get_mut(&lane) else {
            return;
        };
        let (now, network) = (self.now, &mut self.network);
        self.schedule.begin_turn(post, &mut sim_lane.booking, now);
        let sleeps_until = if now < sim_lane.stalled_until {
            Some(sim_lane.stalled_until)
        } else {
            let tap = &mut Tap {
                network,
                now,
                host,
                lane,
            };
            let holder = sim_lane
                .tasks
                .values()
                .next()
                .copied()
                .filter(|_| lane != 0);
            let consume = |it: &Delivery<'_>| holder.is_some_and(|task| consume(task, it));
            let consumer: Consumer<'_> = holder.and(Some(&consume));
            sim_lane.turn(tap, consumer, &mut self.answers, |task| {
                self.tasks[task].reap()
            })
        };
        match sleeps_until {
            Some(at) => self.schedule.set_alarm(post, &mut sim_lane.booking, at),
            None => self.schedule.wake(post, &mut sim_lane.booking, now),
        }
    }
}
