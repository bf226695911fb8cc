//! The daemon's state and its main loop.

mod admission;
mod control;
mod describe;
mod directory;
mod operator;
mod pause;
mod placement;
mod rekey;

use std::time::Duration;

use mbcf_engine::Nanos;
use mbcf_lane::{Broker, Driver, Identity, Pacer, now, wake};
use mbcf_os::poll::Poller;
use mbcf_os::process::{self, Termination};
use mbcf_os::socket::{Listener, take_descriptors};
use mbcf_proto::attach::Answer;
use mbcf_proto::{ClusterId, Endpoint, Fault, Lane, NodeId, TaskId};

use crate::client::{Clients, Token};
use crate::error::Error;
use crate::lanes::Lanes;
use crate::network::{Network, start_broker, with_masters};
use crate::quota::Accounts;
use crate::request_queue::RequestQueue;
use crate::settings::Settings;
use crate::worker::{News, Worker};
use crate::{Host, privilege, stderr};
use describe::Origin;
use directory::Directory;
use pause::Naps;
use placement::Placement;

/// How often the descriptors are looked at while the loop spins. Each look is a system call.
const POLL_FDS: Nanos = Nanos::micros(25);

/// How much longer that can be put off while there is work.
const BUSY_POLL_FDS: Nanos = Nanos::micros(75);

/// How long operations under way get to finish after SIGTERM.
const GRACE: Nanos = Nanos::millis(300);

pub(crate) struct Daemon {
    pub driver: Driver,
    pub clients: Clients,
    pub accounts: Accounts,
    pub request_queue: RequestQueue,
    pub lanes: Lanes,
    pub worker: Worker,
    /// There is none if streams are turned off.
    pub broker: Option<Broker>,
    pub directory: Directory,
    pub poller: Poller,
    /// What every answer says of this node.
    pub welcome: Answer,
    pub origin: Origin,
    pub listener: Listener,
    signals: Termination,
    naps: Naps,
    placement: Placement,
    stopping: bool,
}

impl Daemon {
    pub fn start(settings: &Settings, host: Host) -> Result<Self, Error> {
        let settings = &with_masters(settings);
        let signals = Termination::or_hangup()?;
        let accounts = Accounts::new(&settings.limits, process::raise_file_limit());
        process::set_timer_slack(Duration::from_micros(5));
        let group = settings.direct_group_id()?;
        let keyring = settings.keyring()?;
        let network = Network::open(settings)?;
        let listener = Listener::bind(&settings.socket)?;
        take_descriptors(&listener, false);
        privilege::reduce(settings, host)?;
        stderr::detach()?;

        let identity = Identity {
            cluster: ClusterId::named(&settings.cluster),
            endpoint: Endpoint::daemon(NodeId(settings.node)),
            keyring,
            beacons: network.beacons,
            peer_timeout: settings.peer_timeout.into(),
        };
        let welcome = Answer {
            node: settings.node,
            cluster: identity.cluster.0,
            peer_timeout_ms: settings.peer_timeout.as_millis() as u32,
            ..Answer::default()
        };
        let lanes = Lanes::new(group, network.hub.settings(), keyring);
        let (worker, poller) = (Worker::start(network.hub)?, Poller::new()?);
        poller.add(&signals, Token::Signal.encode())?;
        poller.add_edge(&listener, Token::Listener.encode())?;
        poller.add(&worker.news, Token::Worker.encode())?;
        log::info!(
            "node {} is up on {}; tasks attach at {:?}",
            settings.node,
            network.name,
            settings.socket
        );
        let mut driver = Driver::new(identity.clone(), network.link, lanes.lane_table());
        driver.engine.set_limits(settings.limits.of_engine());
        let (broker, stream_port) = start_broker(settings, network.listening)?.unzip();
        if let Some(broker) = &broker {
            driver.use_streams(broker.admit(Lane::DAEMON)?)?;
        }
        Ok(Self {
            directory: Directory::new(&mut driver.engine, &identity, &settings.limits),
            driver,
            clients: Clients::default(),
            accounts,
            request_queue: RequestQueue::default(),
            lanes,
            worker,
            broker,
            poller,
            welcome,
            origin: Origin {
                settings: settings.clone(),
                listening: network.listening,
                stream_port,
                started_at: now(),
            },
            listener,
            signals,
            naps: Naps::default(),
            placement: Placement::default(),
            stopping: false,
        })
    }

    pub fn serve(mut self) -> Result<(), Error> {
        let (mut pacer, mut poll_fds_at) = (Pacer::default(), Nanos(0));
        while !self.stopping {
            let time = now();
            let tends = time >= self.directory.service.due();
            if tends {
                self.tend_directory(time);
            }
            // After a yield a request is likelier than a frame, and on UDP cheaper to look for.
            let worked = tends | self.driver.send(time) | self.driver.turn(time, None);
            self.wake_tasks(&mut pacer);
            if worked {
                pacer.worked(time);
            }
            if time >= poll_fds_at + if worked { BUSY_POLL_FDS } else { Nanos(0) } {
                poll_fds_at = time + POLL_FDS;
                self.poll_fds()?;
                self.lanes.survey_if_due(time);
                continue;
            }
            if self.driver.has_more(time) && worked {
                continue;
            }
            if let Some(rest) = self.pause(&mut pacer, worked, time) {
                self.check_engine()?;
                self.lanes.survey_if_due(time);
                poll_fds_at = match self.sleep(rest) {
                    true => Nanos(0),
                    false => now() + POLL_FDS,
                };
            }
        }
        self.leave_directory();
        self.driver.shut_down(GRACE, Fault::DaemonGone);
        self.wake_tasks(&mut pacer);
        log::info!("node {} has stopped", self.welcome.node);
        Ok(())
    }

    #[inline]
    fn wake_tasks(&mut self, pacer: &mut Pacer) {
        self.driver.engine.drain_events(|task, port, events| {
            if task == TaskId::SERVICE {
                return self.directory.service.mark_due();
            }
            pacer.delivered(wake::threads(port, events));
            wake::descriptor(port, events, || self.clients.event_socket(task));
        });
    }

    /// Attends to everything but frames and ports.
    fn poll_fds(&mut self) -> Result<(), Error> {
        for (token, _) in self.poller.wait(Duration::ZERO) {
            match Token::decode(token) {
                Token::Signal if self.signals.take_hangup() => self.reload(),
                Token::Signal => self.stopping = true,
                Token::Listener => self.request_queue.enter(None, Token::Listener),
                Token::Worker => self.hear_worker(),
                Token::Message(id) => self.queue(id),
                Token::Exit(id) => self.dismiss(id),
                Token::Bell(id) => {
                    if let Some(attachment) = self.clients.attachment(id) {
                        self.driver.engine.watch(attachment.task);
                    }
                }
            }
        }
        self.serve_request_queue();
        self.check_engine()
    }

    fn hear_worker(&mut self) {
        for news in self.worker.news.take_all() {
            match news {
                News::Lane(id, opened) => self.lane_opened(id, opened),
                News::Secrets(read) => self.rekey(read),
                News::LinkChanged(settings) => {
                    log::info!(
                        "the interface has changed; frames now take up to {} bytes",
                        settings.max_frame()
                    );
                    self.driver.update(settings);
                    self.lanes.update(settings);
                }
            }
        }
    }

    /// Acts on what the engine has found amiss.
    fn check_engine(&mut self) -> Result<(), Error> {
        while let Some(task) = self.driver.engine.take_expelled() {
            log::warn!("task {task} corrupted its port and was detached");
            if let Some((id, _)) = self.clients.holder(task) {
                self.dismiss(id);
            }
        }
        let node = NodeId(self.welcome.node);
        match self.driver.engine.take_duplicate() {
            Some(other) if other.is_senior => return Err(Error::Duplicate(node, other.address)),
            Some(other) => log::warn!(
                "duplicate node number: the daemon at {} also claims to be node {node}",
                other.address
            ),
            None => {}
        }
        Ok(())
    }
}
