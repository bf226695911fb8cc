//! The node's direct lanes: who may have one, who holds each, and whether it still runs.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use mbcf_engine::{Nanos, Roster};
use mbcf_lane::{Doorbell, Driver, Neighbours, Switchboard};
use mbcf_os::link::{LaneLink, Settings};
use mbcf_os::socket::Credentials;
use mbcf_proto::control::Presence;
use mbcf_proto::{Lane, TaskId};
use rustc_hash::FxHashMap;

/// A lane that leaves a challenge unanswered for this long is not running.
const STALL: Nanos = Nanos::millis(50);

#[derive(Debug)]
struct Holder {
    task: TaskId,
    port: u16,
    challenged_at: Nanos,
}

#[derive(Debug, Default)]
struct Table {
    holders: FxHashMap<Lane, Holder>,
    /// For ringing the lanes. There is none until the first lane is granted.
    neighbours: Option<Neighbours>,
}

/// The engine's view of the lanes. Only the daemon's main thread takes the lock.
#[derive(Clone, Debug, Default)]
pub(crate) struct SharedTable(Arc<Mutex<Table>>);

impl SharedTable {
    fn lock(&self) -> MutexGuard<'_, Table> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Roster for SharedTable {
    fn presence(&mut self, task: TaskId, now: Nanos) -> (Presence, u16) {
        let Table {
            holders,
            neighbours,
        } = &mut *self.lock();
        let holder = holders
            .get_mut(&task.lane())
            .filter(|holder| holder.task == task);
        let (Some(holder), Some(neighbours)) = (holder, neighbours) else {
            return (Presence::Absent, 0);
        };
        if !neighbours.challenge(task.lane()) {
            holder.challenged_at = now;
        }
        let stalled = now - holder.challenged_at >= STALL;
        (
            if stalled {
                Presence::Stalled
            } else {
                Presence::Running
            },
            holder.port,
        )
    }
}

pub(crate) struct Lanes {
    /// The group that may have lanes besides root.
    group: Option<u32>,
    table: SharedTable,
    board: Option<(Switchboard, OwnedFd)>,
    settings: Settings,
    generation: u32,
}

impl Lanes {
    pub fn new(group: Option<u32>, settings: Settings) -> Self {
        let generation = mbcf_os::process::random_u64() as u32;
        Self {
            group,
            table: SharedTable::default(),
            board: None,
            settings,
            generation,
        }
    }

    pub fn roster(&self) -> Box<dyn Roster> {
        Box::new(self.table.clone())
    }

    pub fn allows(&self, who: &Credentials) -> bool {
        who.uid == 0
            || self
                .group
                .is_some_and(|group| who.gid == group || who.groups.contains(&group))
    }

    /// Gives an open lane a holder. Returns its task number, its doorbell and the switchboard.
    pub fn grant(
        &mut self,
        link: &LaneLink,
        driver: &mut Driver,
    ) -> io::Result<(TaskId, Doorbell, BorrowedFd<'_>)> {
        let board = match self.board.take() {
            Some(board) => board,
            None => self.create_board(driver)?,
        };
        let (board, fd) = &*self.board.insert(board);
        let (lane, (doorbell, number)) = (Lane(link.lane), Doorbell::new()?);
        board.install(lane, number);
        self.generation = self.generation.wrapping_add(1);
        let task = TaskId::new(lane, self.generation, 0);
        let holder = Holder {
            task,
            port: link.port,
            challenged_at: Nanos(0),
        };
        self.table.lock().holders.insert(lane, holder);
        Ok((task, doorbell, fd.as_fd()))
    }

    fn create_board(&self, driver: &mut Driver) -> io::Result<(Switchboard, OwnedFd)> {
        let ((board, fd), (doorbell, number)) = (Switchboard::create()?, Doorbell::new()?);
        board.publish(&self.settings);
        board.install(Lane::DAEMON, number);
        let neighbours = |doorbell| Neighbours::new(Lane::DAEMON, board.clone(), doorbell);
        self.table.lock().neighbours = Some(neighbours(doorbell.try_clone()?));
        driver.join(neighbours(doorbell));
        Ok((board, fd))
    }

    pub fn release(&mut self, lane: Lane) {
        self.table.lock().holders.remove(&lane);
    }

    /// Tells every lane of a change to the interface.
    pub fn update(&mut self, settings: Settings) {
        self.settings = settings;
        let table = self.table.lock();
        if let Some(neighbours) = &table.neighbours {
            neighbours.board().publish(&settings);
            table.holders.keys().for_each(|lane| neighbours.ring(*lane));
        }
    }
}
