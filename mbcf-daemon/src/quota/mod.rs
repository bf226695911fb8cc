//! Counts what each user holds of the daemon, and refuses what is over a limit.
//!
//! A user has limits of its own, and shares the node's by the rule of [`Usage`].

mod closer;

use std::fs;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use mbcf_engine::Nanos;
use mbcf_proto::TaskId;
use mdir::Usage;
use rustc_hash::FxHashMap;

use crate::limits::Limits;
use crate::refusal::{Refusal, exhausted};
use closer::Closer;

/// A task's socket, its process, its bell and its event socket.
const DESCRIPTORS_PER_CONNECTION: u64 = 4;

/// Kept back for lanes and for the descriptors that come with a message.
const SPARE_DESCRIPTORS: u64 = 1024;

/// Kept back for ports and for the allocator, whose failure would end the daemon.
const SPARE_MAPPINGS: u64 = 8192;

/// Linux's own default.
const DEFAULT_MAX_MAP_COUNT: u64 = 65_530;

/// How often one user's refusals are logged, so that a loop cannot fill the log.
const LOG_INTERVAL: Nanos = Nanos::millis(60_000);

#[derive(Clone, Copy, Debug)]
pub(crate) enum Resource {
    Connections,
    Tasks,
    Regions,
    Bytes,
}

impl Resource {
    const ALL: [Self; 4] = [Self::Connections, Self::Tasks, Self::Regions, Self::Bytes];

    /// What it is called, the setting for one user, and the cure when the whole node has run out.
    fn words(self) -> [&'static str; 3] {
        match self {
            Self::Connections => ["connections", "connections", "raise its `ulimit -n`"],
            Self::Tasks => [
                "tasks",
                "tasks",
                "detach some, or raise its `ulimit -n` if that is under 17,408",
            ],
            Self::Regions => [
                "regions",
                "regions",
                "raise vm.max_map_count and restart it",
            ],
            Self::Bytes => ["bytes of regions", "bytes", "export less"],
        }
    }
}

/// Only the main thread adds to it, so a check holds until the addition.
#[derive(Debug)]
struct Tally {
    limits: [u64; 4],
    used: [AtomicU64; 4],
}

impl Tally {
    fn new(limits: [u64; 4]) -> Self {
        let used = Default::default();
        Self { limits, used }
    }

    fn used(&self, resource: Resource) -> u64 {
        self.used[resource as usize].load(Relaxed)
    }
}

/// One user's share of the daemon.
#[derive(Debug)]
pub(crate) struct Account {
    uid: u32,
    own: Tally,
    node: Arc<Tally>,
    /// When a refusal may next be logged.
    log_at: AtomicU64,
    pub closer: Closer,
}

impl Account {
    pub fn take(self: &Arc<Self>, resource: Resource, amount: u64) -> Result<Lease, Refusal> {
        if let Some(reason) = self.objection(resource, amount) {
            self.log_refusal(&reason);
            return Err(exhausted(reason));
        }
        for tally in [&self.own, &self.node] {
            tally.used[resource as usize].fetch_add(amount, Relaxed);
        }
        Ok(Lease(self.clone(), resource, amount))
    }

    fn objection(&self, resource: Resource, amount: u64) -> Option<String> {
        let ([what, setting, cure], mut usage) = (resource.words(), self.usage(resource));
        let own_limit = self.own.limits[resource as usize];
        let (limit, used, uid, held) = (usage.limit, usage.used, usage.uid, usage.held);
        // Whatever its programs have leaked, root must be able to connect and evict them.
        if let (Resource::Connections, 0) = (resource, uid) {
            usage.held = 0;
        }
        if amount > own_limit - held {
            Some(format!(
                "user {uid} may have {own_limit} {what} on this node; use fewer, or raise the daemon's max-user-{setting}"
            ))
        } else {
            (!usage.admits(amount)).then(|| format!(
                "the daemon can hold {limit} {what} for all users together, of which {used} are in use and user {uid} has {held}, and it keeps the rest for others; see `mbcfctl doctor`, and {cure}"
            ))
        }
    }

    fn usage(&self, resource: Resource) -> Usage {
        Usage {
            limit: self.node.limits[resource as usize],
            used: self.node.used(resource),
            uid: self.uid,
            held: self.own.used(resource),
        }
    }

    pub fn log_refusal(&self, reason: &str) {
        let time = mbcf_lane::now();
        if time.0 >= self.log_at.load(Relaxed) {
            self.log_at.store((time + LOG_INTERVAL).0, Relaxed);
            log::warn!("user {} was refused: {reason}", self.uid);
        }
    }
}

/// An amount that counts against a user until this is dropped. It is kept with the thing itself,
/// so that the count cannot drift.
#[derive(Debug)]
pub(crate) struct Lease(Arc<Account>, Resource, u64);

impl Drop for Lease {
    fn drop(&mut self) {
        let Self(account, resource, amount) = self;
        for tally in [&account.own, &account.node] {
            tally.used[*resource as usize].fetch_sub(*amount, Relaxed);
        }
    }
}

#[derive(Debug)]
pub(crate) struct Accounts {
    by_uid: FxHashMap<u32, Arc<Account>>,
    limits: [u64; 4],
    node: Arc<Tally>,
}

impl Accounts {
    /// `descriptors` is how many the daemon may have open.
    pub fn new(limits: &Limits, descriptors: u64) -> Self {
        let mappings = fs::read_to_string("/proc/sys/vm/max_map_count").unwrap_or_default();
        let mappings = mappings.trim().parse().unwrap_or(DEFAULT_MAX_MAP_COUNT);
        let less = |all: u64, spare: u64| all - spare.min(all / 2);
        let connections = less(descriptors, SPARE_DESCRIPTORS) / DESCRIPTORS_PER_CONNECTION;
        let node = [
            connections,
            // Each has a connection, and must leave some for those who only ask.
            connections.min(TaskId::SEATS as u64 - 1),
            less(mappings, SPARE_MAPPINGS),
            // Half of the usual address space.
            64 << 40,
        ];
        Self {
            by_uid: FxHashMap::default(),
            limits: limits.of_user(),
            node: Arc::new(Tally::new(node)),
        }
    }

    /// Each resource by name, with the user who holds most of it, and the cure for running out.
    pub fn usage(&self) -> impl Iterator<Item = (&'static str, Usage, &'static str)> {
        Resource::ALL.into_iter().filter_map(|resource| {
            let ([what, _, cure], accounts) = (resource.words(), self.by_uid.values());
            let most = accounts
                .map(|it| it.usage(resource))
                .max_by_key(|usage| usage.held)?;
            Some((what, most, cure))
        })
    }

    pub fn of(&mut self, uid: u32) -> Arc<Account> {
        if !self.by_uid.contains_key(&uid) {
            self.by_uid
                .retain(|_, account| Arc::strong_count(account) > 1 || !account.closer.is_idle());
        }
        let open = || Account {
            uid,
            own: Tally::new(self.limits),
            node: self.node.clone(),
            log_at: AtomicU64::new(0),
            closer: Closer::default(),
        };
        let account = self.by_uid.entry(uid);
        account.or_insert_with(|| open().into()).clone()
    }
}
