//! The parts of an engine that all of its peers share.

mod busy_senders;
mod token;

use mbcf_proto::body::Tasks;
use mbcf_proto::control::Capacity;
use mbcf_proto::link::{Address, MAX_FRAME};
use mbcf_proto::stream::{Obstacle, Offer};
use mbcf_proto::{Epoch, Flags, Life, MAX_RECORD, NodeId, Request, Serial, Status, TaskId};
use mbcf_shm::pipe;
use mbcf_shm::wake::Events;

use crate::outbox::Outbox;
use crate::seal::{SecretId, StreamKey};
use crate::stream::{Protection, StreamPath, StreamTable};
use crate::task::TaskTable;
use crate::transport::Pool;
use crate::{Config, Counters, Limits, Nanos, TokenBucket};
use busy_senders::BusySenders;

/// DEBUG_DISP lines a second: more than a person can read, and under journald's default limit of 333.
const TRACE_LINES: u64 = 100;

pub(crate) struct Context {
    pub config: Config,
    pub limits: Limits,
    /// The time of the call that is in progress.
    pub now: Nanos,
    pub tasks: TaskTable,
    pub pool: Pool,
    pub outbox: Outbox,
    pub streams: StreamTable,
    pub busy_senders: BusySenders,
    /// Since the peers were last advanced, a small operation has had to wait for a window or a channel.
    pub has_backlog: bool,
    pub counters: Counters,
    traced: TokenBucket,
    /// Room for the result of one command.
    pub scratch: Box<[u8]>,
    /// The bytes that all channels hold against [`Limits::reassembly`].
    pub reassembly: usize,
    /// Until then, some task's key is being guessed.
    pub alarms_end: Nanos,
    last_epoch: u32,
}

impl Context {
    pub fn new(config: Config, now: Nanos) -> Self {
        Self {
            now,
            tasks: TaskTable::new(config.endpoint.node, config.boot),
            pool: Pool::default(),
            outbox: Outbox::new(&config),
            streams: StreamTable::default(),
            busy_senders: BusySenders::default(),
            has_backlog: false,
            counters: Counters::default(),
            traced: TokenBucket::default(),
            scratch: vec![0; MAX_RECORD].into(),
            limits: Limits::default(),
            reassembly: 0,
            alarms_end: Nanos(0),
            last_epoch: config.boot,
            config,
        }
    }

    /// An epoch that this engine has not used.
    pub fn fresh_epoch(&mut self) -> Epoch {
        self.last_epoch = self.last_epoch.checked_add(1).unwrap_or(1);
        Epoch(self.last_epoch)
    }

    /// What we can receive on the link that reaches `address`, not counting seals.
    pub fn capacity(&self, address: Address) -> Capacity {
        match address {
            Address::Neighbour(_) => Capacity {
                frame: MAX_FRAME as u32,
                // The rest of the pipe is for acknowledgements and repeats.
                window: (pipe::CAPACITY / MAX_FRAME * 3 / 4) as u32,
            },
            Address::Mac(..) | Address::Udp(_) => {
                let (link, seal) = (self.config.link, self.config.seal_for(address));
                let frame = link.frame.saturating_sub(seal);
                Capacity { frame, ..link }
            }
        }
    }

    /// The name of the secret that seals our frames, or zeros if there is none.
    pub fn sealing_secret(&self) -> SecretId {
        let sealer = self.outbox.egress.sealer.as_ref();
        sealer.map(|it| it.own_secret()).unwrap_or_default()
    }

    /// What is to guard a stream that goes by `path` as `offer` says.
    pub fn stream_protection(
        &self,
        path: StreamPath,
        offer: &Offer,
        (writer, number): (Life, Serial),
    ) -> Result<Protection, Obstacle> {
        match (path, &self.outbox.egress.sealer) {
            (StreamPath::Local, _) => Ok(Protection::Headers),
            (StreamPath::Network(_), None) => Ok(Protection::Checksums),
            (StreamPath::Network(_), Some(sealer)) => {
                let key = StreamKey::new(sealer, offer, writer, number);
                key.map(Protection::Seals).ok_or(Obstacle::UnknownSecret)
            }
        }
    }

    /// Accounts for a command that this engine has carried out or refused.
    #[inline]
    pub fn served(
        &mut self,
        from: NodeId,
        tasks: &Tasks,
        request: &Request,
        status: Status,
        events: Events,
    ) {
        match status {
            Ok(_) => {
                self.counters.commands_served += 1;
                if let Some(target) = self.tasks.get_mut(tasks.target) {
                    target.traffic.count_served(request);
                }
                if !events.is_empty() {
                    let changed = match request.context {
                        0 => tasks.target,
                        context => TaskId(context),
                    };
                    self.tasks.touch(changed.seat() as u16, events);
                }
            }
            Err(fault) => self.counters.count_refusal(fault),
        }
        if request.command.flags.contains(Flags::DEBUG_DISP) {
            let Request {
                command,
                addr,
                len,
                offset,
                ..
            } = request;
            let line = format_args!(
                "received {command} from node {from} task {} for task {}: addr {addr:#x} len {len} offset {offset}: {status:?}",
                tasks.source, tasks.target
            );
            self.trace(line);
        }
    }

    /// Logs a command that carries DEBUG_DISP. Anyone can set that flag, so the lines are rationed.
    #[cold]
    pub fn trace(&mut self, line: std::fmt::Arguments<'_>) {
        let refill = Nanos::millis(1000) / TRACE_LINES;
        if self.traced.take(self.now, TRACE_LINES, refill) {
            log::info!("DEBUG_DISP {line}");
        }
    }
}
