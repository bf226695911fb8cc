//! A direct lane: the task runs an engine inside its own calls.

use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use mbcf_engine::{Engine, Injection, NoLanes};
use mbcf_lane::{Doorbell, Driver, Identity, LaneStatus, Neighbours, NodeShm, now};
use mbcf_os::bell::Bell;
use mbcf_os::link::{Kind, Link};
use mbcf_os::socket::Connection;
use mbcf_os::thread::Thread;
use mbcf_proto::attach::{Answer, Ask};
use mbcf_proto::link::Address;
use mbcf_proto::{ClusterId, Endpoint, Key, Nanos, NodeId, TaskId};
use mbcf_shm::Span;
use mbcf_shm::port::Port;

use super::background::Background;
use super::burst::{Burst, Hold};
use super::flush_timer::FlushTimer;
use super::shared::{Handling, Inputs, Running, SILENCE, Shared};
use crate::control::Control;
use crate::thread::lock;
use crate::{Error, Result};

/// How long a closing lane waits for its peers to confirm what it did for them: time for
/// several retransmissions, and well within the peer timeout.
const GRACE: Nanos = Nanos::millis(2000);

pub(crate) struct Direct {
    task: TaskId,
    shared: Arc<Shared>,
    background: Mutex<Option<Thread>>,
}

impl Direct {
    /// Starts the engine on what the daemon granted.
    pub fn start(
        control: &Control,
        answer: &Answer,
        [socket, doorbell, node_shm, lane_status]: [OwnedFd; 4],
        port: Port,
        notifier: Connection,
    ) -> Result<Self> {
        // A daemon refuses this if it has streams turned off, or is too old to know of them.
        let broker = control.ask(&Ask::new(Ask::STREAMS), &[]).ok();
        let node_shm = NodeShm::map(node_shm.as_fd()).map_err(Error::invalid)?;
        let lane_status = LaneStatus::map(lane_status.as_fd()).map_err(Error::invalid)?;
        // The daemon may be writing these at this very moment.
        let published = (0..1_000_000).find_map(|_| {
            std::thread::yield_now();
            node_shm.settings_since(0).zip(lane_status.keyring())
        });
        let ((settings, revision), keyring) = published.ok_or(Error::DaemonGone)?;
        let (task, doorbell) = (TaskId(answer.task), Doorbell::from(doorbell));
        let identity = Identity {
            cluster: ClusterId(answer.cluster),
            endpoint: Endpoint::of(NodeId(answer.node), task),
            keyring,
            beacons: match settings.kind() {
                // With no broadcast, our own daemon is the one to ask where a node is.
                Some(Kind::Udp) => vec![Address::Neighbour(0)],
                _ => settings.rails().map(Address::broadcast).collect(),
            },
            peer_timeout: Nanos::millis(answer.peer_timeout_ms.into()),
        };
        let mut driver = Driver::new(identity, Link::adopt(socket, settings)?, Box::new(NoLanes));
        let secrets = mbcf_os::memory::undumped("mbcf-secrets", size_of_val(&keyring));
        driver.engine.keep_secrets_in(secrets?);
        if let Some((_, [broker])) = broker {
            driver.use_streams(broker.into())?;
        }
        let [link, _, streams] = driver.descriptors();
        let inputs = Inputs {
            link: link.try_clone_to_owned()?,
            streams: streams.try_clone_to_owned()?,
            doorbell: doorbell.try_clone()?,
        };
        driver.join(Neighbours::new(task.lane(), node_shm, doorbell));
        driver.engine.attach(port.clone(), Key(answer.key));
        if answer.privileged != 0 {
            driver.engine.grant_privilege(task);
        }
        driver.report_to(lane_status, task);
        let shared = Arc::new(Shared {
            burst: Burst::default(),
            running: Mutex::new(Some(Running {
                driver,
                notifier,
                revision,
                woke: false,
            })),
            polled_at: AtomicU64::new(0),
            resumed_at: AtomicU64::new(0),
            serving: AtomicBool::new(true),
            stands_by: AtomicBool::new(false),
            asleep_until: AtomicU64::new(0),
            bell: Bell::new()?,
            inputs,
            flush_timer: FlushTimer::new()?,
        });
        let daemon = control.as_fd().try_clone_to_owned()?;
        let background = Background { daemon, port }.spawn(shared.clone())?;
        let background = Mutex::new(Some(background));
        Ok(Self {
            task,
            shared,
            background,
        })
    }

    #[inline]
    pub fn posted(&self, bytes: u64) {
        let Shared {
            burst,
            flush_timer,
            serving,
            stands_by,
            ..
        } = &*self.shared;
        if burst.is_on() && stands_by.load(Relaxed) && !serving.load(Relaxed) {
            return match burst.add(bytes) {
                Hold::First => flush_timer.arm(now()),
                Hold::Again => {}
                Hold::Check if !flush_timer.is_near(now()) => {}
                Hold::Check | Hold::Enough => self.send_burst(now()),
            };
        }
        let time = now();
        burst.sending(time);
        if burst.is_on() {
            self.send_burst(time);
        } else {
            self.send(time);
        }
        burst.sent(now());
    }

    /// Sends a record past the port, unless a burst is on or [`Engine::inject`] refuses.
    #[inline(always)]
    pub fn inject(&self, record: &Injection, fill: impl FnOnce(Span<'_>)) -> bool {
        let Shared { burst, running, .. } = &*self.shared;
        if burst.is_on() {
            return false;
        }
        let time = now();
        let mut guard = lock(running);
        let Some(running) = &mut *guard else {
            return false;
        };
        if !running.driver.engine.inject(time, record, fill) {
            return false;
        }
        self.send_locked(running, time);
        drop(guard);
        burst.sending(time);
        burst.sent(now());
        self.poll_if_due();
        true
    }

    /// Polls if the program has only been sending of late. The background thread would otherwise
    /// take over, and interrupt it for every acknowledgement.
    #[inline]
    pub fn poll_if_due(&self) {
        let polled_at = Nanos(self.shared.polled_at.load(Relaxed));
        if self.shared.burst.sent_at() - polled_at > SILENCE / 2 {
            self.turn(now(), false, Handling::default());
        }
    }

    fn send_burst(&self, now: Nanos) {
        // Sending a burst can take longer than the timer has left.
        self.shared.flush_timer.cancel();
        self.shared.burst.release();
        self.turn(now, true, Handling::default());
    }

    #[inline]
    pub fn flush(&self) {
        self.shared.burst.end();
        self.send(now());
    }

    #[inline]
    pub fn poll(&self, now: Nanos, handling: Handling<'_>) -> bool {
        if self.shared.flush_timer.is_near(now) {
            self.shared.flush_timer.cancel();
        }
        self.shared.burst.end();
        self.turn(now, false, handling)
    }

    #[inline]
    fn send(&self, now: Nanos) {
        if let Some(running) = &mut *lock(&self.shared.running) {
            self.send_locked(running, now);
        }
    }

    #[inline]
    fn send_locked(&self, running: &mut Running, now: Nanos) {
        running.send(now);
        if running.driver.engine.deadline().0 < self.shared.asleep_until.load(Relaxed) {
            self.wake_background();
        }
        self.watch_backlog(running, now);
    }

    /// What could not leave yet must not wait for the program's next call.
    #[inline]
    fn watch_backlog(&self, running: &Running, now: Nanos) {
        if running.driver.engine.has_backlog() && !self.shared.serving.load(Relaxed) {
            self.shared.flush_timer.arm(now);
        }
    }

    /// Takes the lane over from the background thread, which would otherwise be woken by every
    /// frame. If another thread has the engine, that is as good as a turn unless we `must`.
    #[inline]
    fn turn(&self, now: Nanos, must: bool, handling: Handling<'_>) -> bool {
        let shared = &self.shared;
        shared.polled_at.store(now.0, Relaxed);
        if shared.serving.load(Relaxed) {
            shared.resumed_at.store(now.0, Relaxed);
            shared.serving.store(false, SeqCst);
        }
        let mut guard = if must {
            Some(lock(&shared.running))
        } else {
            shared.running.try_lock().ok()
        };
        let Some(Some(running)) = guard.as_deref_mut() else {
            return false;
        };
        if shared.asleep_until.load(Relaxed) != 0 {
            running.driver.resume();
            self.wake_background();
        }
        let worked = running.turn(now, handling);
        if must {
            self.watch_backlog(running, now);
        }
        worked
    }

    #[cold]
    fn wake_background(&self) {
        self.shared.asleep_until.store(0, Relaxed);
        self.shared.bell.ring();
    }

    /// Sleeps until a frame comes, for a caller that has just polled and will poll again.
    pub fn sleep(&self, timeout: Duration) {
        let Shared {
            running, inputs, ..
        } = &*self.shared;
        let left = lock(running).as_mut().and_then(|it| it.driver.rest());
        if let Some(timeout) = left.map(|left| left.min(timeout)) {
            // Until then, silence is no reason for the background thread to take over.
            (self.shared.polled_at).store((now() + Nanos::from(timeout)).0, Relaxed);
            if mbcf_os::poll::wait(&inputs.descriptors(), Some(timeout)) & 0b10 != 0 {
                inputs.doorbell.clear();
            }
        }
        // The background thread may have gone to sleep meanwhile, and needs the doorbell too.
        if let Some(running) = &mut *lock(running)
            && self.shared.asleep_until.load(Relaxed) == 0
        {
            running.driver.resume();
        }
    }

    pub fn hand_over(&self) {
        if !self.shared.serving.swap(true, SeqCst) {
            self.shared.bell.ring();
        }
    }

    #[inline]
    pub fn with_engine<T>(&self, act: impl FnOnce(&mut Engine, TaskId) -> T) -> Result<T> {
        let mut running = lock(&self.shared.running);
        let running = running.as_mut().ok_or(Error::DaemonGone)?;
        Ok(act(&mut running.driver.engine, self.task))
    }

    /// Waits for the background thread, which ends once the daemon's socket has been hung up.
    pub fn join(&self) {
        lock(&self.background)
            .take()
            .into_iter()
            .for_each(Thread::join);
    }

    /// The link is closed when this returns, so the daemon can give the lane to another task.
    pub fn stop(&self) {
        let mut running = lock(&self.shared.running);
        if let Some(mut running) = running.take() {
            running.driver.engine.detach(self.task);
            self.shared.serving.store(false, SeqCst);
            self.wake_background();
            running.shut_down(GRACE);
        }
    }
}
