//! Hosts, their engines and their tasks.

mod clock;
mod directory;
mod presets;
mod schedule;

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;
use mbcf_engine::seal::Keyring;
use mbcf_engine::{AddressSpace, Config, Engine, Entropy, LaneTable, Nanos, NoLanes};
use mbcf_proto::control::Capacity;
use mbcf_proto::layout::{Descriptor, Rights};
use mbcf_proto::{ClusterId, Endpoint, Fault, Key, Lane, NodeId, Status, TaskId};
use mbcf_shm::Block;
use mbcf_shm::port::{self, Port};
use mdir::{Client, Response, Service};

use crate::network::Tap;
use crate::sim_lane::{Lanes, SimLane};
use crate::{Link, Network, Task, Ticket};
use schedule::Schedule;
pub(crate) use schedule::{Booking, Post};

/// Every boot number is congruent to this many task generations. So a restarted daemon gives out
/// the same task numbers as before, and only the epochs keep old frames from its tasks.
const GENERATIONS: u32 = 0xfff;

struct Host {
    node: NodeId,
    capacity: Capacity,
    lanes: Lanes,
    /// By lane.
    sim_lanes: BTreeMap<u8, Box<SimLane>>,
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
    /// Whether the daemons that start from now on run the directory.
    pub has_directory: bool,
    /// The secrets of the engines that start from now on.
    pub keyring: Keyring,
    /// If there is one, the engines that start from now on put payloads of this size on streams.
    pub stream_threshold: Option<usize>,
    hosts: Vec<Host>,
    schedule: Schedule,
    /// How many clients the directories have had, and the answers that those have not taken.
    clients: u64,
    answers: BTreeMap<Client, Response>,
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
            has_directory: false,
            keyring: Keyring::default(),
            stream_threshold: None,
            hosts: Vec::new(),
            schedule: Schedule::default(),
            clients: 0,
            answers: BTreeMap::new(),
        }
    }

    /// How many hosts there are.
    pub fn hosts(&self) -> usize {
        self.hosts.len()
    }

    /// A host's node number.
    pub fn node(&self, host: usize) -> NodeId {
        self.hosts[host].node
    }

    /// Adds a host and starts its daemon.
    pub fn add_host(&mut self, node: NodeId, capacity: Capacity) -> usize {
        let (host, lanes) = (self.network.add_host(), Lanes::new(self.network.link));
        self.hosts.push(Host {
            node,
            capacity,
            lanes: lanes.clone(),
            sim_lanes: BTreeMap::new(),
        });
        self.start(host, TaskId(0), Box::new(lanes));
        host
    }

    fn start(&mut self, host: usize, holder: TaskId, lane_table: Box<dyn LaneTable>) {
        let Host { node, capacity, .. } = self.hosts[host];
        let boot = self.random.u32(1..u32::MAX / GENERATIONS) * GENERATIONS;
        let config = Config {
            cluster: ClusterId::named("sim"),
            endpoint: Endpoint { node, holder },
            boot: self.next_boot.take().unwrap_or(boot),
            entropy: Entropy::draw(|| self.random.u64(..)),
            keyring: self.keyring,
            link: capacity,
            beacons: self.network.beacons(),
            peer_timeout: Config::PEER_TIMEOUT,
        };
        let mut engine = Engine::new(config, lane_table, self.now);
        if let Some(threshold) = self.stream_threshold {
            engine.set_streams(self.network.streams.sockets((host, holder.lane().0)));
            engine.set_stream_threshold(threshold);
        }
        let service = (self.has_directory && holder == TaskId(0)).then(|| {
            let config = mdir::Config {
                node,
                boot: self.random.u64(..),
                started: self.now.into(),
                // Its clock may be an hour wrong.
                started_on: Duration::from(self.now) + Duration::from_secs(self.random.u64(..3600)),
                peer_timeout: Config::PEER_TIMEOUT.into(),
                has_broadcast: self.network.link == Link::Ethernet,
                user_limit: mdir::MAX_ENTRIES,
                cache_limit: mdir::CACHE_BYTES,
            };
            Service::attach(&mut engine, port(), config)
        });
        let (lane, sim_lane) = (holder.lane().0, SimLane::new(engine, service));
        self.hosts[host].sim_lanes.insert(lane, sim_lane.into());
        self.woken((host, lane));
    }

    fn stop(&mut self, post @ (host, lane): Post) {
        let sim_lane = self.hosts[host].sim_lanes.remove(&lane).unwrap();
        self.schedule.cancel(post, &sim_lane.booking);
        for task in sim_lane.tasks.values() {
            self.tasks[*task].is_alive = false;
        }
    }

    /// Kills a host's daemon and tasks without a word to anyone, and starts a new daemon.
    pub fn restart(&mut self, host: usize, capacity: Option<Capacity>) {
        while let Some(&lane) = self.hosts[host].sim_lanes.keys().next() {
            self.stop((host, lane));
        }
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
        let (port, index) = (port(), self.tasks.len());
        let sim_lane = self.woken((host, lane.0));
        let id = sim_lane.engine.attach(port.clone(), key).unwrap();
        sim_lane.tasks.insert(id, index);
        self.tasks
            .push(Task::new(host, self.hosts[host].node, id, key, port));
        index
    }

    /// Ends a task, and its engine if it has one.
    pub fn kill(&mut self, task: usize) {
        let Task { host, id, .. } = self.tasks[task];
        if id.lane() == Lane::DAEMON {
            let sim_lane = self.woken((host, 0));
            sim_lane.engine.detach(id);
            sim_lane.tasks.remove(&id);
        } else {
            self.hosts[host].lanes.set(id, None);
            self.stop((host, id.lane().0));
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
        let (network, sim_lane) = (
            &mut self.network,
            self.hosts[host].sim_lanes.get_mut(&lane).unwrap(),
        );
        sim_lane.engine.leave(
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
        let Task { host, id, .. } = self.tasks[task];
        self.woken((host, id.lane().0)).stalled_until = until;
        if id.lane() != Lane::DAEMON {
            self.hosts[host].lanes.set(id, Some(until));
        }
    }

    /// A simulated lane that gets a turn soon.
    fn woken(&mut self, post @ (host, lane): Post) -> &mut SimLane {
        let sim_lane = self.hosts[host].sim_lanes.get_mut(&lane).unwrap();
        self.schedule.wake(post, &mut sim_lane.booking, self.now);
        sim_lane
    }

    /// The engine that serves a task.
    pub fn engine(&mut self, task: usize) -> &mut Engine {
        let Task { host, id, .. } = self.tasks[task];
        let sim_lane = self.hosts[host].sim_lanes.get_mut(&id.lane().0);
        &mut sim_lane.unwrap().engine
    }

    /// The engine's view of a task's regions.
    pub fn space(&mut self, task: usize) -> &mut AddressSpace {
        let id = self.tasks[task].id;
        self.engine(task).space(id).unwrap()
    }

    /// Gives a task a zeroed region.
    pub fn export(&mut self, task: usize, addr: u64, len: usize, rights: Rights) {
        let block = zeroed(len);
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
    pub fn request_ack(&mut self, task: usize) {
        self.tasks[task].port.request_ack();
        if self.tasks[task].port.resting().must_ring() {
            self.ring(task);
        }
    }

    /// Rings a task's bell.
    pub fn ring(&mut self, task: usize) {
        let Task { host, id, .. } = self.tasks[task];
        self.woken((host, id.lane().0)).bells.push(id);
    }

    /// How an operation ended, if it has.
    pub fn outcome(&self, ticket: Ticket) -> Option<Status> {
        self.tasks[ticket.task].outcomes[ticket.number]
    }
}

/// Large blocks are mapped, so that only the pages in use take memory and time. The heap would
/// clear every byte of one, and the ports of thousands of hosts do not fit in any machine.
fn zeroed(len: usize) -> Block {
    match len < 1 << 20 {
        true => Block::zeroed(len),
        false => mbcf_os::memory::create("mbcf-sim", len).unwrap().0,
    }
}

fn port() -> Port {
    Port::new(zeroed(port::SIZE)).unwrap()
}
