//! The node's direct lanes: who may have one, who holds each, and whether it still runs.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use mbcf_engine::seal::Keyring;
use mbcf_engine::{Authority, LaneTable, Nanos};
use mbcf_lane::{Doorbell, Driver, LaneStatus, Neighbours, NodeShm, Totals, now};
use mbcf_os::link::{LaneLink, Settings};
use mbcf_os::socket::Credentials;
use mbcf_proto::control::Presence;
use mbcf_proto::{Lane, TaskId};

use crate::holder::{Holder, SURVEY_TIMEOUT};

/// A lane that leaves a challenge unanswered for this long is not running. It is a dozen time
/// slices, within which one that can run has.
const STALL: Nanos = Nanos::millis(50);

/// The lanes are surveyed at most this often unasked, so that little is lost if one is killed.
const SURVEY_INTERVAL: Nanos = Nanos::millis(1000);

pub(crate) type Holders = BTreeMap<Lane, Holder>;

/// The engine's view of the lanes. Only the daemon's main thread takes the lock.
#[derive(Clone, Debug, Default)]
pub(crate) struct SharedTable(Arc<Mutex<Holders>>);

impl SharedTable {
    fn lock(&self) -> MutexGuard<'_, Holders> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl LaneTable for SharedTable {
    fn presence(&mut self, task: TaskId, now: Nanos) -> (Presence, u16) {
        let mut holders = self.lock();
        let holder = holders.get_mut(&task.lane());
        let Some(holder) = holder.filter(|it| it.task == task && !it.is_evicted) else {
            return (Presence::Absent, 0);
        };
        match holder.challenge(now) >= STALL {
            true => (Presence::Stalled, holder.port),
            false => (Presence::Running, holder.port),
        }
    }
}

pub(crate) struct Lanes {
    /// The group that may have lanes besides root.
    group: Option<u32>,
    table: SharedTable,
    /// The daemon's place in the node memory, and that memory. The first lane's grant makes them.
    node_shm: Option<(Arc<Neighbours>, OwnedFd)>,
    settings: Settings,
    keyring: Keyring,
    generation: u32,
    /// The counters of the lanes that have gone.
    departed: Totals,
    survey_at: Nanos,
}

impl Lanes {
    pub fn new(group: Option<u32>, settings: Settings, keyring: Keyring) -> Self {
        let generation = mbcf_os::process::random_u64() as u32;
        Self {
            group,
            table: SharedTable::default(),
            node_shm: None,
            settings,
            keyring,
            generation,
            departed: Totals::default(),
            survey_at: Nanos(0),
        }
    }

    pub fn lane_table(&self) -> Box<dyn LaneTable> {
        Box::new(self.table.clone())
    }

    pub fn allows(&self, who: &Credentials) -> bool {
        who.uid == 0
            || self
                .group
                .is_some_and(|group| who.gid == group || who.groups.contains(&group))
    }

    /// Gives an open lane a holder. Returns its task number, its doorbell and the node memory.
    pub fn grant(
        &mut self,
        link: &LaneLink,
        lane_status: LaneStatus,
        driver: &mut Driver,
    ) -> io::Result<(TaskId, Doorbell, BorrowedFd<'_>)> {
        let node_shm = match self.node_shm.take() {
            Some(node_shm) => node_shm,
            None => self.create_node_shm(driver)?,
        };
        let (neighbours, fd) = &*self.node_shm.insert(node_shm);
        let (lane, (doorbell, number)) = (Lane(link.lane), Doorbell::new()?);
        neighbours.node_shm().install(lane, number);
        self.generation = self.generation.wrapping_add(1);
        let task = TaskId::new(lane, self.generation, 0);
        lane_status.set_keyring(&self.keyring);
        let holder = Holder::new(task, link.port, lane_status, neighbours.clone());
        self.table.lock().insert(lane, holder);
        Ok((task, doorbell, fd.as_fd()))
    }

    fn create_node_shm(&self, driver: &mut Driver) -> io::Result<(Arc<Neighbours>, OwnedFd)> {
        let ((node_shm, fd), (doorbell, number)) = (NodeShm::create()?, Doorbell::new()?);
        node_shm.publish(&self.settings);
        node_shm.install(Lane::DAEMON, number);
        let neighbours = |doorbell| Neighbours::new(Lane::DAEMON, node_shm.clone(), doorbell);
        driver.join(neighbours(doorbell.try_clone()?));
        Ok((neighbours(doorbell).into(), fd))
    }

    pub fn release(&mut self, lane: Lane) {
        if let Some(mut holder) = self.table.lock().remove(&lane) {
            self.departed.add(&holder.read().totals);
        }
    }

    pub fn settings(&self) -> Settings {
        self.settings
    }

    pub fn keyring(&self) -> &Keyring {
        &self.keyring
    }

    /// Hands new secrets to every lane. One that is stopped takes them when it runs again.
    pub fn rekey(&mut self, keyring: Keyring) {
        self.keyring = keyring;
        for holder in self.table.lock().values() {
            holder.lane_status.set_keyring(&keyring);
        }
        self.survey(now());
    }

    /// Asks every lane for its figures.
    pub fn survey(&mut self, now: Nanos) {
        self.survey_at = now + SURVEY_INTERVAL;
        for holder in self.table.lock().values_mut() {
            holder.ask(now);
        }
    }

    #[inline]
    pub fn survey_if_due(&mut self, now: Nanos) {
        if now >= self.survey_at {
            self.survey(now);
        }
    }

    /// How many lanes may yet answer the survey that began at `since`.
    pub fn awaited(&self, since: Nanos, now: Nanos) -> usize {
        let table = self.table.lock();
        let asked = table.values().filter_map(Holder::unanswered_since);
        asked
            .filter(|at| *at <= since && now - *at < SURVEY_TIMEOUT)
            .count()
    }

    /// The counters of all lanes, past and present, and the present ones with fresh readings.
    /// While those are held, the engine must not run and the lanes must not be read again.
    pub fn read(&self) -> (Totals, MutexGuard<'_, Holders>) {
        let (mut totals, mut holders) = (self.departed, self.table.lock());
        for holder in holders.values_mut() {
            totals.add(&holder.read().totals);
        }
        (totals, holders)
    }

    /// Has a lane stop or resume delivery to its task.
    pub fn order(&mut self, lane: Lane, by: Authority, stopped: bool) {
        if let Some(holder) = self.table.lock().get(&lane) {
            holder.lane_status.order(by, stopped);
        }
        self.survey(now());
    }

    /// Has peers told that a lane's task has gone. Returns false if they are told so already.
    pub fn evict(&mut self, lane: Lane) -> bool {
        // The program may go on polling for a moment before its lane ends.
        self.order(lane, Authority::Kernel, true);
        let mut holders = self.table.lock();
        let holder = holders.get_mut(&lane);
        holder.is_some_and(|holder| !std::mem::replace(&mut holder.is_evicted, true))
    }

    /// Tells every lane of a change to the interface.
    pub fn update(&mut self, settings: Settings) {
        self.settings = settings;
        if let Some((neighbours, _)) = &self.node_shm {
            neighbours.node_shm().publish(&settings);
            let holders = self.table.lock();
            holders.keys().for_each(|lane| neighbours.ring(*lane));
        }
    }
}
