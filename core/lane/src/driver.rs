//! An engine joined to its links.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use mbcf_engine::seal::Keyring;
use mbcf_engine::{Config, Consumer, Engine, Entropy, LaneTable, Nanos};
use mbcf_os::link::{Link, Settings};
use mbcf_os::process::random_u64;
use mbcf_os::socket::Connection;
use mbcf_proto::control::Capacity;
use mbcf_proto::frame::add_crc;
use mbcf_proto::link::{Address, Rail, Wire};
use mbcf_proto::{ClusterId, Endpoint, Fault, Lane, TaskId};

use crate::streams::Sockets;
use crate::{LaneStatus, Neighbours, Totals, now};

/// The most frames taken from the network before replies and acknowledgements get their turn.
const BATCH: usize = 32;

/// A write to a stream costs about as much as this many frames on Ethernet, so a payload of more
/// goes on the stream. The limits are for very small frames, and for the copies that large ones need.
const FRAMES_IN_A_WRITE: usize = 4;
const STREAM_THRESHOLD: [usize; 2] = [2 * 1024, 16 * 1024];

/// While frames keep coming, the streams are still looked at this often.
const BUSY_STREAM_POLL: Nanos = Nanos::micros(20);

/// No timeout is shorter than twice this.
const STALE: Nanos = Nanos::micros(100);

/// Who an engine is, and whom it asks for others.
#[derive(Clone, Debug)]
pub struct Identity {
    /// Its cluster.
    pub cluster: ClusterId,
    /// Its node and lane.
    pub endpoint: Endpoint,
    /// See [`Config::keyring`].
    pub keyring: Keyring,
    /// See [`Config::beacons`].
    pub beacons: Vec<Address>,
    /// See [`Config::peer_timeout`].
    pub peer_timeout: Nanos,
}

struct Wires {
    link: Link,
    neighbours: Option<Neighbours>,
}

impl Wire for Wires {
    #[inline]
    fn send(&mut self, to: Address, frames: &mut [&mut [u8]]) -> usize {
        let Address::Neighbour(lane) = to else {
            return self.link.send(to, frames);
        };
        if let Some(neighbours) = &self.neighbours {
            if neighbours.node_shm().needs_crcs(Lane(lane)) {
                frames.iter_mut().for_each(|frame| add_crc(frame));
            }
            neighbours.send(Lane(lane), frames);
        }
        frames.len()
    }

    #[inline]
    fn mac(&self, rail: Rail) -> [u8; 6] {
        self.link.mac(rail)
    }
}

/// An engine, its network link and its place among the node's lanes.
pub struct Driver {
    /// The engine. Its events are the caller's to drain.
    pub engine: Engine,
    wires: Wires,
    /// The last turn took as many frames as it may.
    backlogged: bool,
    /// A direct lane's, with its holder.
    lane_status: Option<(LaneStatus, TaskId)>,
    /// Readable when something has happened to a stream.
    streams: Option<OwnedFd>,
    poll_streams_at: Nanos,
    /// When the link was last looked at.
    received_at: Nanos,
}

impl Driver {
    /// Starts an engine on `link`.
    pub fn new(identity: Identity, link: Link, lane_table: Box<dyn LaneTable>) -> Self {
        let config = Config {
            cluster: identity.cluster,
            endpoint: identity.endpoint,
            boot: (random_u64() as u32).max(1),
            entropy: Entropy::draw(random_u64),
            keyring: identity.keyring,
            link: capacity(&link),
            beacons: identity.beacons,
            peer_timeout: identity.peer_timeout,
        };
        let mut engine = Engine::new(config, lane_table, now());
        engine.set_stream_threshold(stream_threshold(&link));
        Self {
            engine,
            streams: None,
            poll_streams_at: Nanos(0),
            received_at: Nanos(0),
            backlogged: false,
            lane_status: None,
            wires: Wires {
                link,
                neighbours: None,
            },
        }
    }

    /// Starts to exchange frames with the node's other lanes.
    pub fn join(&mut self, neighbours: Neighbours) {
        neighbours.node_shm().waive_crcs(neighbours.lane);
        self.wires.neighbours = Some(neighbours);
    }

    /// Starts to use streams, whose sockets come from the [`Broker`](crate::Broker) at the other end
    /// of `broker`.
    pub fn use_streams(&mut self, broker: Connection) -> io::Result<()> {
        let sockets = Sockets::new(broker)?;
        self.streams = Some(sockets.as_fd().try_clone_to_owned()?);
        self.engine.set_streams(Box::new(sockets));
        Ok(())
    }

    /// Starts to keep the daemon informed of a direct lane and its holder, who must be attached.
    pub fn report_to(&mut self, lane_status: LaneStatus, holder: TaskId) {
        lane_status.write(&self.engine, self.totals(), holder);
        self.lane_status = Some((lane_status, holder));
    }

    /// What [`Driver::join`] was given.
    #[inline]
    pub fn neighbours(&self) -> Option<&Neighbours> {
        self.wires.neighbours.as_ref()
    }

    /// Its counters so far.
    pub fn totals(&self) -> Totals {
        Totals::new(self.engine.counters(), self.link().send_errors())
    }

    /// The network link.
    pub fn link(&self) -> &Link {
        &self.wires.link
    }

    /// Follows a change to the interface.
    pub fn update(&mut self, settings: Settings) {
        self.wires.link.update(settings);
        self.engine.link_changed(capacity(&self.wires.link));
        self.engine
            .set_stream_threshold(stream_threshold(&self.wires.link));
    }

    /// Receives what has come, then sends. Returns whether anything was done or is left to do.
    pub fn turn(&mut self, now: Nanos, consumer: Consumer<'_>) -> bool {
        self.received_at = now;
        let mut receive = |from, frame: &[u8]| self.engine.receive(now, from, frame, consumer);
        let mut received = self.wires.link.receive(BATCH, &mut receive);
        self.backlogged = received >= BATCH;
        if let Some(neighbours) = &mut self.wires.neighbours {
            received += neighbours
                .receive(receive)
                .unwrap_or_else(|| self.meet_challenge(now));
        }
        // A frame's answer does not wait for the system call that looks at the streams.
        if received == 0 || now >= self.poll_streams_at {
            self.poll_streams_at = now + BUSY_STREAM_POLL;
            received += usize::from(self.engine.poll_streams(now, consumer));
        }
        self.send(now) || received > 0
    }

    /// Does what the daemon has asked, then receives the frames that this put off.
    #[cold]
    fn meet_challenge(&mut self, now: Nanos) -> usize {
        self.neighbours()
            .into_iter()
            .for_each(Neighbours::accept_challenge);
        if let Some((lane_status, task)) = &self.lane_status
            && lane_status.obey(&mut self.engine, *task)
        {
            lane_status.write(&self.engine, self.totals(), *task);
        }
        let receive = |from, frame: &[u8]| self.engine.receive(now, from, frame, None);
        let neighbours = self.wires.neighbours.as_mut();
        // Another challenge counts as work, so that the next turn comes at once.
        neighbours.and_then(|it| it.receive(receive)).unwrap_or(1)
    }

    /// Whether the last turn left work that is ready now.
    #[inline]
    pub fn has_more(&self, now: Nanos) -> bool {
        self.backlogged || self.engine.deadline() <= now
    }

    /// The second half of [`Driver::turn`].
    pub fn send(&mut self, now: Nanos) -> bool {
        // A timeout must not fire for want of reading the answer.
        if now >= self.engine.deadline() && now - self.received_at > STALE {
            return self.turn(now, None);
        }
        self.engine.advance(now, &mut self.wires)
    }

    /// Gets ready to sleep on [`Driver::descriptors`], and says for how long at most. Returns
    /// `None` if there is work after all. Either way, [`Driver::resume`] comes next.
    pub fn rest(&mut self) -> Option<Duration> {
        let left = self.engine.deadline() - now();
        let quiet = left > Nanos(0) && self.neighbours().is_none_or(Neighbours::rest);
        quiet.then(|| left.into())
    }

    /// Polls again after [`Driver::rest`].
    pub fn resume(&mut self) {
        self.neighbours().into_iter().for_each(Neighbours::resume);
    }

    /// The link, the doorbell and the streams. The link stands in for either of those that is absent.
    pub fn descriptors(&self) -> [BorrowedFd<'_>; 3] {
        let link = self.wires.link.as_fd();
        let streams = self.streams.as_ref().map_or(link, AsFd::as_fd);
        [link, self.neighbours().map_or(link, AsFd::as_fd), streams]
    }

    /// Gives the peers up to `grace` to take what we owe them, then ends every channel.
    /// Operations that are still unanswered fail with `fault`.
    pub fn shut_down(&mut self, grace: Nanos, fault: Fault) {
        let end = now() + grace;
        self.engine.wind_down();
        while now() < end {
            if self.turn(now(), None) {
                continue;
            }
            if self.engine.is_settled() {
                break;
            }
            if let Some(timeout) = self.rest() {
                mbcf_os::poll::wait(&self.descriptors(), Some(timeout.min((end - now()).into())));
                self.neighbours()
                    .into_iter()
                    .for_each(Neighbours::clear_doorbell);
            }
            self.resume();
        }
        self.engine.leave(fault, &mut self.wires);
        if let Some((lane_status, task)) = &self.lane_status {
            lane_status.write(&self.engine, self.totals(), *task);
        }
    }
}

/// One peer may fill half of the receive queue, which leaves room for acknowledgements and others.
fn capacity(link: &Link) -> Capacity {
    Capacity {
        frame: link.max_frame() as u32,
        window: (link.capacity() / 2).max(4) as u32,
    }
}

fn stream_threshold(link: &Link) -> usize {
    let [least, most] = STREAM_THRESHOLD;
    (FRAMES_IN_A_WRITE * link.max_frame()).clamp(least, most)
}
