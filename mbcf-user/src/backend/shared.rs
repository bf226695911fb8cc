//! The state of a direct lane, which the program's threads share with its background thread.

use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64};

use mbcf_engine::Consumer;
use mbcf_lane::{Doorbell, Driver, Neighbours, wake};
use mbcf_os::bell::Bell;
use mbcf_os::socket::Connection;
use mbcf_proto::{Fault, Nanos};
use mbcf_shm::wake::Events;

use super::burst::Burst;
use super::flush_timer::FlushTimer;

/// A program that has not polled for this long has stopped. The time doubles whenever it proves only
/// to have been computing between its polls, or waiting for its core, up to the longest tick.
pub(super) const SILENCE: Nanos = Nanos::micros(200);

/// The most batches that one call sends before it returns to the program, so that a long
/// operation does not keep it for more than some milliseconds.
const BATCHES: usize = 64;

/// What a caller that polls a lane deals with itself.
#[derive(Clone, Copy, Default)]
pub(crate) struct Handling<'a> {
    /// The events for which no other thread need be woken.
    pub handled: Events,
    pub consumer: Consumer<'a>,
}

/// The engine, and what it needs to wake the task.
pub(super) struct Running {
    pub driver: Driver,
    pub notifier: Connection,
    /// The revision of the link's settings that is in use.
    pub revision: u32,
    /// A sleeping thread has been woken since this was last cleared.
    pub woke: bool,
}

impl Running {
    /// Receives and sends. Returns whether there was work.
    #[inline]
    pub fn turn(&mut self, now: Nanos, handling: Handling<'_>) -> bool {
        let node_shm = self.driver.neighbours().map(Neighbours::node_shm);
        if let Some((settings, revision)) =
            node_shm.and_then(|node_shm| node_shm.settings_since(self.revision))
        {
            self.revision = revision;
            self.driver.update(settings);
        }
        let worked = self.driver.turn(now, handling.consumer);
        self.wake_task(handling.handled);
        worked
    }

    #[inline]
    pub fn send(&mut self, now: Nanos) {
        for _ in 0..BATCHES {
            self.driver.send(now);
            if self.driver.engine.deadline() > now {
                break;
            }
        }
        self.wake_task(Events::empty());
    }

    #[inline]
    fn wake_task(&mut self, handled: Events) {
        self.driver.engine.drain_events(|_, port, events| {
            self.woke |= wake::threads(port, events - handled);
            wake::descriptor(port, events, || Some(&self.notifier));
        });
    }

    /// Ends the lane. Operations under way fail.
    pub fn shut_down(mut self, grace: Nanos) {
        self.driver.shut_down(grace, Fault::DaemonGone);
        self.wake_task(Events::empty());
    }
}

/// Copies of the driver's descriptors, to sleep on without its lock.
pub(super) struct Inputs {
    pub link: OwnedFd,
    pub doorbell: Doorbell,
    pub streams: OwnedFd,
}

impl Inputs {
    /// As [`Driver::descriptors`].
    pub fn descriptors(&self) -> [BorrowedFd<'_>; 3] {
        [
            self.link.as_fd(),
            self.doorbell.as_fd(),
            self.streams.as_fd(),
        ]
    }
}

pub(super) struct Shared {
    /// `None` once the lane has ended.
    pub running: Mutex<Option<Running>>,
    /// When the program last polled. While it goes on, the background thread keeps out.
    pub polled_at: AtomicU64,
    /// When it last took the lane back.
    pub resumed_at: AtomicU64,
    /// The background thread is in charge, or is asked to be.
    pub serving: AtomicBool,
    /// It has stopped serving, so the flush timer wakes it. Until then it may have yielded its core
    /// to the program, and have to wait a time slice for it.
    pub stands_by: AtomicBool,
    /// When it will wake by itself, if it sleeps on the link; otherwise 0.
    pub asleep_until: AtomicU64,
    pub bell: Bell,
    pub inputs: Inputs,
    pub burst: Burst,
    pub flush_timer: FlushTimer,
}
