//! Hosts, their engines and their tasks.

mod clock;

use std::collections::BTreeMap;

use fastrand::Rng;
use mbcf_engine::{AddressSpace, Config, Engine, Nanos, NoLanes, Roster};
use mbcf_proto::control::Capacity;
use mbcf_proto::layout::{Descriptor, Rights};
use mbcf_proto::{ClusterId, Endpoint, Fault, Key, Lane, NodeId, Status, TaskId};
use mbcf_shm::Block;
use mbcf_shm::port::Port;

use crate::network::Tap;
use crate::station::{Lanes, Station};
use crate::{Link, Network, Task, Ticket, Weather};

/// Every boot number is congruent to this many task generations. So a restarted daemon gives out
/// the same task numbers as before, and only the epochs keep old frames from its tasks.
const GENERATIONS: u32 = 0xfff;

struct Host {
    node: NodeId,
    capacity: Capacity,
    lanes: Lanes,
}

/// A whole simulation. Hosts and tasks are named by their index.
pub struct Cluster {
    /// The virtual time.
    pub now: Nanos,
    /// The source of every choice.
    pub random: Rng,
    /// The network.
    pub network: Network,
    /// Every task that ever attached.
    pub tasks: Vec<Task>,
    /// The boot number for the next engine, in place of a random one.
    pub next_boot: Option<u32>,
    hosts: Vec<Host>,
    /// By host and lane.
    stations: BTreeMap<(usize, u8), Station>,
}

impl Cluster {
    /// A cluster with no hosts yet. Odd seeds get Ethernet, and even ones UDP.
    pub fn new(seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let link = if seed % 2 == 1 {
            Link::Ethernet
        } else {
            Link::Udp
        };
        Self {
            now: Nanos(0),
            network: Network::new(link, random.fork()),
            random,
            tasks: Vec::new(),
            next_boot: None,
            hosts: Vec::new(),
            stations: BTreeMap::new(),
        }
    }

    /// Hosts with standard frames and one task each, in fair weather.
    pub fn plain(seed: u64, hosts: u32) -> Self {
        let mut cluster = Self::new(seed);
        for node in 1..=hosts {
            let host = cluster.add_host(
                NodeId(node),
                Capacity {
                    frame: 1514,
                    window: 256,
                },
            );
            cluster.attach(host, Lane::DAEMON);
        }
        cluster
    }

    /// Two or three unlike hosts with four tasks among them, in bad weather.
    pub fn random(seed: u64) -> Self {
        let mut cluster = Self::new(seed);
        let mut random = cluster.random.fork();
        cluster.network.weather = Weather::random(&mut random);
        cluster.network.mtu = random.choice([600, 1514, 4000, 9014, 9014]).unwrap();
        let hosts = random.usize(2..=3);
        for host in 0..hosts {
            // Sequence and command numbers start at an epoch, and epochs at the boot number.
            cluster.next_boot = random
                .bool()
                .then(|| u32::MAX - random.u32(..64) * 4 - host as u32);
            let capacity = Capacity {
                frame: random.choice([256, 1514, 1514, 9014, 9014]).unwrap(),
                window: random.choice([2, 64, 256, 1024]).unwrap(),
            };
            cluster.add_host(NodeId(host as u32 + 1), capacity);
        }
        for task in 0..4 {
            let lane = if random.u8(..3) == 0 { task + 1 } else { 0 };
            cluster.attach(usize::from(task) % hosts, Lane(lane));
        }
        cluster
    }

    /// Adds a host and starts its daemon.
    pub fn add_host(&mut self, node: NodeId, capacity: Capacity) -> usize {
        let (host, lanes) = (self.network.add_host(), Lanes::new(self.network.link));
        self.hosts.push(Host {
            node,
            capacity,
            lanes: lanes.clone(),
        });
        self.start(host, TaskId(0), Box::new(lanes));
        host
    }

    fn start(&mut self, host: usize, holder: TaskId, roster: Box<dyn Roster>) {
        let Host { node, capacity, .. } = self.hosts[host];
        let boot = self.random.u32(1..u32::MAX / GENERATIONS) * GENERATIONS;
        let config = Config {
            cluster: ClusterId::named("sim"),
            endpoint: Endpoint { node, holder },
            boot: self.next_boot.take().unwrap_or(boot),
            link: capacity,
            beacons: vec![self.network.link.beacon()],
            peer_timeout: Config::PEER_TIMEOUT,
        };
        let station = Station::new(Engine::new(config, roster, self.now));
        self.stations.insert((host, holder.lane().0), station);
    }

    /// Kills a host's daemon and tasks without a word to anyone, and starts a new daemon.
    pub fn restart(&mut self, host: usize, capacity: Option<Capacity>) {
        self.stations.retain(|key, _| key.0 != host);
        self.tasks
            .iter_mut()
            .for_each(|task| task.is_alive &= task.host != host);
        let (state, lanes) = (&mut self.hosts[host], Lanes::new(self.network.link));
        state.capacity = capacity.unwrap_or(state.capacity);
        state.lanes = lanes.clone();
        self.start(host, TaskId(0), Box::new(lanes));
    }

    /// Starts a task on a host's daemon, or on a free lane of its own.
    pub fn attach(&mut self, host: usize, lane: Lane) -> usize {
        self.seat(host, lane, Key(0x5eed_0000 + self.tasks.len() as u32 * 2))
    }

    /// Starts a task in the place of a dead one, and with its key, so that the key is no defence
    /// against old frames.
    pub fn succeed(&mut self, dead: usize) -> usize {
        let Task { host, id, key, .. } = self.tasks[dead];
        self.seat(host, id.lane(), key)
    }

    fn seat(&mut self, host: usize, lane: Lane, key: Key) -> usize {
        if lane != Lane::DAEMON {
            let holder = TaskId::new(lane, self.tasks.len() as u32 + 1, 0);
            self.hosts[host].lanes.set(holder, Some(Nanos(0)));
            self.start(host, holder, Box::new(NoLanes));
        }
        let (port, now) = (Port::private(), self.now);
        let station = self.stations.get_mut(&(host, lane.0)).unwrap();
        let id = station.engine.attach(port.clone(), key).unwrap();
        station.wake(now);
        self.tasks
            .push(Task::new(host, self.hosts[host].node, id, key, port));
        self.tasks.len() - 1
    }

    /// Ends a task, and its engine if it has one.
    pub fn kill(&mut self, task: usize) {
        let (Task { host, id, .. }, now) = (&self.tasks[task], self.now);
        let (host, id) = (*host, *id);
        if id.lane() == Lane::DAEMON {
            self.station(task).engine.detach(id);
            self.station(task).wake(now);
        } else {
            self.hosts[host].lanes.set(id, None);
            self.stations.remove(&(host, id.lane().0));
        }
        self.tasks[task].is_alive = false;
    }

    /// Has a lane's engine wind down and say goodbye, and then ends it.
    pub fn leave(&mut self, task: usize) {
        self.engine(task).wind_down();
        self.ring(task);
        let end = self.now + Config::PEER_TIMEOUT;
        while !self.engine(task).is_settled() {
            assert!(self.step(end), "the engine does not settle");
        }
        let (now, host, lane) = (
            self.now,
            self.tasks[task].host,
            self.tasks[task].id.lane().0,
        );
        let (network, station) = (
            &mut self.network,
            self.stations.get_mut(&(host, lane)).unwrap(),
        );
        station.engine.leave(
            Fault::DaemonGone,
            &mut Tap {
                network,
                now,
                host,
                lane,
            },
        );
        self.kill(task);
    }

    /// Stops the engine that serves a task for a while.
    pub fn stall(&mut self, task: usize, time: Nanos) {
        let until = self.now + time;
        self.station(task).stalled_until = until;
        let Task { host, id, .. } = self.tasks[task];
        if id.lane() != Lane::DAEMON {
            self.hosts[host].lanes.set(id, Some(until));
        }
    }

    fn station(&mut self, task: usize) -> &mut Station {
        let task = &self.tasks[task];
        self.stations
            .get_mut(&(task.host, task.id.lane().0))
            .unwrap()
    }

    /// The engine that serves a task.
    pub fn engine(&mut self, task: usize) -> &mut Engine {
        &mut self.station(task).engine
    }

    /// The engine's view of a task's regions.
    pub fn space(&mut self, task: usize) -> &mut AddressSpace {
        let id = self.tasks[task].id;
        self.engine(task).space(id).unwrap()
    }

    /// Gives a task a zeroed region.
    pub fn export(&mut self, task: usize, addr: u64, len: usize, rights: Rights) {
        let block = Block::zeroed(len);
        self.space(task)
            .insert(addr, block.clone(), rights)
            .unwrap();
        self.tasks[task].regions.insert(addr, block);
    }

    /// Hands in an operation, and rings the bell only if the engine has asked for that.
    pub fn submit(&mut self, task: usize, descriptor: &Descriptor) -> Ticket {
        let number = self.tasks[task].submit(descriptor);
        if self.tasks[task].port.resting().must_ring() {
            self.ring(task);
        }
        Ticket { task, number }
    }

    /// Says that a task is waiting for its operations.
    pub fn hurry(&mut self, task: usize) {
        self.tasks[task].port.hurry();
        if self.tasks[task].port.resting().must_ring() {
            self.ring(task);
        }
    }

    /// Rings a task's bell.
    pub fn ring(&mut self, task: usize) {
        let (now, id) = (self.now, self.tasks[task].id);
        self.station(task).ring(now, id);
    }

    /// How an operation ended, if it has.
    pub fn outcome(&self, ticket: Ticket) -> Option<Status> {
        self.tasks[ticket.task].outcomes[ticket.number]
    }
}
