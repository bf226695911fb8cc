//! Gathers the node's report from the daemon's engine and from the lanes' status pages.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use mbcf_engine::{Authority, Carrier, ChannelFigures, Mismatch, Nanos, RegionFigures, Traffic};
use mbcf_lane::{MAX_LISTED_REGIONS, Totals, now};
use mbcf_os::socket::Credentials;
use mbcf_proto::frame::VERSION;
use mbcf_proto::layout::Rights;
use mbcf_proto::link::{Address, Rail};
use mbcf_proto::{Lane, NodeId, TaskId};

use crate::client::Client;
use crate::daemon::Daemon;
use crate::lanes::Holders;
use crate::report::{self, Counts, Peer, PeerState, Private, Region, Report, Stopper, TaskState};
use crate::{Settings, secret};

/// A stranger that has been quiet for this long has gone, or has been mended. One that is still
/// there announces itself several times meanwhile.
const STRANGERS_KEPT: Nanos = Nanos::millis(20_000);

/// One timeout is ordinary loss.
const RETRYING_MISSES: u32 = 3;

/// What the daemon knows of itself from its start.
pub(crate) struct Origin {
    pub settings: Settings,
    /// What it listens on, if its link is UDP.
    pub listening: Option<Address>,
    pub stream_port: Option<u16>,
    pub started_at: Nanos,
}

fn seconds(time: Nanos) -> f64 {
    Duration::from(time).as_millis() as f64 / 1e3
}

/// Frames are whole words, so a link's last few bytes may go unused.
fn usable(frame_size: u32) -> u32 {
    frame_size / 4 * 4
}

fn counts(traffic: Traffic) -> Counts {
    let counts = [
        ("operations", traffic.operations),
        ("commands_served", traffic.commands_served),
        ("bytes_sent", traffic.bytes_sent),
        ("bytes_received", traffic.bytes_received),
    ];
    counts.map(|(name, count)| (name.into(), count)).into()
}

impl Daemon {
    pub(crate) fn report(&self, asker: &Credentials) -> Report {
        let (time, own) = (now(), self.driver.totals());
        let (mut totals, lanes) = self.lanes.read();
        totals.add(&own);
        let moved = |totals: &Totals| Counts::from_iter(totals.named().filter(|(_, n)| *n != 0));
        let of_lanes = lanes
            .iter()
            .map(|(lane, holder)| (lane.0, moved(&holder.reading.totals)));
        let mut clients: Vec<_> = self.clients.iter().collect();
        clients.sort_by_key(|client| (client.credentials.pid, client.role.task()));
        Report {
            node: self.describe_node(asker, time),
            peers: self.describe_peers(&lanes, time),
            tasks: clients
                .into_iter()
                .filter_map(|client| self.describe_task(client, &lanes))
                .collect(),
            strangers: self.describe_strangers(time),
            counters: totals.named().collect(),
            lane_counters: of_lanes.chain([(0, moved(&own))]).collect(),
            shortages: self.describe_shortages(),
            partly_cached: (self.directory.service.node().partly_cached())
                .map(|node| node.0)
                .collect(),
        }
    }

    fn describe_shortages(&self) -> Vec<report::Shortage> {
        let directory = self.directory.service.node().usage();
        let all = (self.accounts.usage())
            .chain(directory.map(|(what, usage)| (what, usage, "delete some")));
        let describe = |(what, usage, cure): (&str, mdir::Usage, &str)| {
            usage.is_short().then(|| report::Shortage {
                resource: what.into(),
                limit: usage.limit,
                used: usage.used,
                uid: usage.uid,
                held: usage.held,
                cure: cure.into(),
            })
        };
        all.filter_map(describe).collect()
    }

    fn describe_node(&self, asker: &Credentials, time: Nanos) -> report::Node {
        let (settings, link) = (&self.origin.settings, self.lanes.settings());
        let mac = |rail| Address::Mac(link.mac(rail), rail);
        let address = self.origin.listening.unwrap_or(mac(Rail::FIRST));
        let standby = |(rail, name): (Rail, &String)| report::Standby {
            interface: name.clone(),
            address: mac(rail).to_string(),
        };
        report::Node {
            node: settings.node,
            cluster: settings.cluster.clone(),
            version: env!("CARGO_PKG_VERSION").into(),
            protocol_version: VERSION,
            pid: std::process::id(),
            uptime_seconds: seconds(time - self.origin.started_at),
            link: settings.link,
            interface: settings.interface.first().cloned(),
            address: address.to_string(),
            standby: link
                .rails()
                .zip(&settings.interface)
                .skip(1)
                .map(standby)
                .collect(),
            secrets: secret::ids(self.lanes.keyring()),
            max_frame_size: usable(link.max_frame() as u32),
            stream_port: self.origin.stream_port,
            peer_timeout_seconds: settings.peer_timeout.as_secs_f64(),
            direct_group: settings.direct_group.clone(),
            direct_allowed: self.lanes.allows(asker),
        }
    }

    fn describe_peers(&self, lanes: &Holders, time: Nanos) -> Vec<Peer> {
        let engine = &self.driver.engine;
        let nodes: BTreeMap<_, _> = engine.nodes().collect();
        let interfaces = &self.origin.settings.interface;
        let at = |node: NodeId, address: Option<Address>| {
            let rail = address.map(|address| usize::from(address.rail().0));
            let interface = rail
                .filter(|_| interfaces.len() > 1)
                .and_then(|rail| interfaces.get(rail));
            Peer {
                node: node.0,
                address: address.as_ref().map(Address::to_string),
                interface: interface.cloned(),
                state: match node.0 != self.origin.settings.node && engine.is_silent(node, time) {
                    true => PeerState::Silent,
                    false if rail > Some(0) => PeerState::Failover,
                    false => PeerState::Up,
                },
                ..Peer::default()
            }
        };
        let unconnected = |node: NodeId| at(node, nodes.get(&node).copied());
        let connected = |(local, channel): (Lane, ChannelFigures)| {
            let mut peer = match (NodeId(channel.node), channel.mac) {
                (node, [0, 0, 0, 0, 0, 0]) => unconnected(node),
                (node, mac) => at(node, Some(Address::Mac(mac, Rail(channel.rail)))),
            };
            if channel.misses >= RETRYING_MISSES && peer.state != PeerState::Silent {
                peer.state = PeerState::Retrying;
            }
            let round_trip = Some(channel.round_trip_ns).filter(|time| *time != 0);
            Peer {
                lane: TaskId(channel.holder).lane().0,
                local_lane: local.0,
                round_trip_us: round_trip.map(|time| time as f64 / 1e3),
                frame_size: Some(channel.frame_size),
                max_frame_size: Some(usable(channel.their_frame_size)).filter(|size| *size != 0),
                probing: channel.is_probing != 0,
                window: Some(channel.window),
                carrier: match channel.carrier() {
                    Carrier::Stream => report::Carrier::Stream,
                    Carrier::Frames | Carrier::Blocked(_) => report::Carrier::Frames,
                },
                no_stream: match channel.carrier() {
                    Carrier::Blocked(obstacle) => Some(obstacle.name().into()),
                    Carrier::Frames | Carrier::Stream => None,
                },
                retransmits: channel.retransmits.into(),
                ..peer
            }
        };
        let own = engine.peers().map(|(_, channel)| (Lane::DAEMON, channel));
        let of_lanes = lanes.iter().flat_map(|(lane, holder)| {
            let channels = holder.reading.channels.iter();
            channels.map(|channel| (*lane, *channel))
        });
        let mut peers: Vec<_> = own.chain(of_lanes).map(connected).collect();
        let daemons = peers.iter().filter(|peer| peer.lane | peer.local_lane == 0);
        let listed: BTreeSet<_> = daemons.map(|peer| NodeId(peer.node)).collect();
        let others = nodes.keys().filter(|node| !listed.contains(node));
        peers.extend(others.copied().map(unconnected));
        peers.sort_by_key(|peer| (peer.node, peer.lane, peer.local_lane));
        peers
    }

    fn describe_task(&self, client: &Client, lanes: &Holders) -> Option<report::Task> {
        let (engine, task) = (&self.driver.engine, client.role.task()?);
        let (holder, own) = (lanes.get(&task.lane()), engine.task(task));
        let figures = holder.map_or(own.figures, |it| it.reading.task);
        let state = match holder {
            Some(holder) if holder.is_evicted => TaskState::Evicted,
            Some(holder) if holder.is_stalled(now()) => TaskState::Suspended,
            _ if figures.stopped_by().is_some() => TaskState::Stopped,
            _ => TaskState::Running,
        };
        Some(report::Task {
            task: task.to_string(),
            lane: task.lane().0,
            pid: client.credentials.pid,
            uid: client.credentials.uid,
            state,
            stopped_by: figures.stopped_by().map(|by| match by {
                Authority::User => Stopper::User,
                Authority::Kernel => Stopper::Root,
            }),
            keeper: own.is_public,
            regions: figures.regions,
            exported_bytes: figures.bytes,
            pending_operations: figures.under_way,
            counters: holder.map_or_else(|| counts(own.traffic), |_| Counts::new()),
        })
    }

    fn describe_strangers(&self, time: Nanos) -> Vec<report::Stranger> {
        let strangers = self.driver.engine.strangers().iter();
        let recent = strangers.filter(|stranger| time - stranger.heard_at < STRANGERS_KEPT);
        recent
            .map(|stranger| {
                let (mismatch, protocol_version, node, secret) = match stranger.mismatch {
                    Mismatch::Version(version) => (report::Mismatch::Version, version, None, None),
                    Mismatch::Cluster(node) => {
                        (report::Mismatch::Cluster, VERSION, Some(node), None)
                    }
                    Mismatch::Secret(node, id) => {
                        (report::Mismatch::Secret, VERSION, Some(node), id)
                    }
                };
                report::Stranger {
                    address: stranger.address.to_string(),
                    protocol_version,
                    node: node.map(|node| node.0),
                    mismatch,
                    secret: secret.map(|id| id.to_string()),
                    last_heard_seconds: seconds(time - stranger.heard_at),
                }
            })
            .collect()
    }

    /// The caller has checked who is asking.
    pub(crate) fn describe_privately(&self, task: TaskId) -> Private {
        let engine = &self.driver.engine;
        let (figures, regions) = match self.lanes.read().1.get(&task.lane()) {
            Some(holder) => (holder.reading.task, holder.reading.regions.clone()),
            None => {
                let regions = engine.regions(task).take(MAX_LISTED_REGIONS);
                (engine.task(task).figures, regions.collect())
            }
        };
        let describe = |region: RegionFigures| Region {
            address: region.addr,
            bytes: region.len,
            rights: Rights::from_bits_truncate(region.rights as u32)
                .iter_names()
                .map(|(name, _)| name.to_lowercase())
                .collect(),
        };
        Private {
            key: figures.key,
            regions: regions.into_iter().map(describe).collect(),
        }
    }
}
