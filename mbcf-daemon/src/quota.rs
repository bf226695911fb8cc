//! Counts what each user holds of the daemon, and refuses what is over a limit.

use std::fs;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use mbcf_proto::TaskId;
use rustc_hash::FxHashMap;

use crate::closer::Closer;
use crate::control::{Refusal, exhausted};
use crate::limits::Limits;

/// A task's socket, its process, its bell and its event socket.
const DESCRIPTORS_PER_CONNECTION: u64 = 4;

/// Kept back for lanes and for the descriptors that come with a message.
const SPARE_DESCRIPTORS: u64 = 1024;

/// Kept back for ports and for the allocator, whose failure would end the daemon.
const SPARE_MAPPINGS: u64 = 8192;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Resource {
    Connections,
    Tasks,
    Regions,
    Bytes,
}

impl Resource {
    /// What it is called, the setting for one user, and the cure when the whole node has run out.
    fn words(self) -> [&'static str; 3] {
        match self {
            Self::Connections => ["connections", "connections", "raise its `ulimit -n`"],
            Self::Tasks => ["tasks", "tasks", "detach some"],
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

    /// The limit, if `amount` more would pass it.
    fn passed_by(&self, resource: Resource, amount: u64) -> Option<u64> {
        let (limit, used) = (
            self.limits[resource as usize],
            &self.used[resource as usize],
        );
        (amount > limit - used.load(Relaxed)).then_some(limit)
    }
}

/// One user's share of the daemon.
#[derive(Debug)]
pub(crate) struct Account {
    uid: u32,
    own: Tally,
    node: Arc<Tally>,
    pub closer: Closer,
}

impl Account {
    pub fn take(self: &Arc<Self>, resource: Resource, amount: u64) -> Result<Lease, Refusal> {
        let [what, setting, cure] = resource.words();
        if let Some(limit) = self.own.passed_by(resource, amount) {
            return Err(exhausted(format_args!(
                "user {} may have {limit} {what} on this node; use fewer, or raise the daemon's max-user-{setting}",
                self.uid
            )));
        } else if let Some(limit) = self.node.passed_by(resource, amount) {
            return Err(exhausted(format_args!(
                "the daemon can hold {limit} {what} for all users together; {cure}"
            )));
        }
        for tally in [&self.own, &self.node] {
            tally.used[resource as usize].fetch_add(amount, Relaxed);
        }
        Ok(Lease(self.clone(), resource, amount))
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
        let mappings = mappings.trim().parse().unwrap_or(65_530);
        let less = |all: u64, spare: u64| all - spare.min(all / 2);
        let node = [
            less(descriptors, SPARE_DESCRIPTORS) / DESCRIPTORS_PER_CONNECTION,
            TaskId::SEATS as u64 - 1,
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

    pub fn of(&mut self, uid: u32) -> Arc<Account> {
        if !self.by_uid.contains_key(&uid) {
            self.by_uid
                .retain(|_, account| Arc::strong_count(account) > 1 || !account.closer.is_idle());
        }
        let open = || Account {
            uid,
            own: Tally::new(self.limits),
            node: self.node.clone(),
            closer: Closer::default(),
        };
        let account = self.by_uid.entry(uid);
        account.or_insert_with(|| open().into()).clone()
    }
}
