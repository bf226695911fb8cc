//! Runs a cluster in virtual time.

use mbcf_engine::Nanos;
use mbcf_proto::Status;
use mbcf_proto::layout::Descriptor;

use super::Cluster;
use crate::station::Station;
use crate::{Link, Task};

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
                self.network.weather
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
        let due = self.stations.values().map(Station::due);
        let next = due.fold(self.network.next_arrival(), Nanos::min);
        self.now = next.clamp(self.now, end);
        if next > end {
            return false;
        }
        while let Some(packet) = self.network.take_arrival(self.now) {
            // On Ethernet the daemon gets the frames of a lane that nobody holds.
            let is_held = self.stations.contains_key(&(packet.host, packet.lane));
            let lane = if is_held || self.network.link == Link::Udp {
                packet.lane
            } else {
                0
            };
            if let Some(station) = self.stations.get_mut(&(packet.host, lane)) {
                station.accept(self.now, packet);
            }
        }
        for (&key, station) in &mut self.stations {
            if station.due() <= self.now {
                let woken = station.turn(self.now, &mut self.network, key);
                let here = self
                    .tasks
                    .iter_mut()
                    .filter(|task| task.is_alive && task.host == key.0);
                here.filter(|task| woken.contains(&task.id))
                    .for_each(Task::reap);
            }
        }
        true
    }
}
