//! A thread that gets the daemon its turn, on a core where the program has begun to compute.
//!
//! Linux asks whether to let the daemon in as that wakes, and otherwise only at the tick, milliseconds
//! later. If the daemon has had more than its share of the core, the answer is no. This thread has
//! the question asked again, merely by waking on the same core.

use std::io;
use std::os::fd::AsFd;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use mbcf_os::bell::Bell;
use mbcf_os::thread::Thread;
use mbcf_os::timer::Timer;
use mbcf_os::{poll, process};
use mbcf_proto::Nanos;
use mbcf_shm::port::Port;
use mbcf_shm::turn::Turn;
use mbcf_shm::wake::Rest;

use crate::thread::lock;

/// How often it wakes, and how many times: a daemon that is merely owed the core has it by then.
const RETRY: (Duration, u32) = (Duration::from_micros(20), 10);

pub(super) struct Watchdog {
    shared: Arc<Shared>,
    thread: Mutex<Option<Thread>>,
}

struct Shared {
    timer: Timer,
    /// The turn that another must follow, or 0.
    watched: AtomicU32,
    /// The timer does not expire before this.
    expires_at: AtomicU64,
    is_ready: AtomicBool,
    stop: Bell,
}

impl Watchdog {
    pub fn start(port: Port, daemon: Arc<Bell>) -> io::Result<Self> {
        let shared = Arc::new(Shared {
            timer: Timer::new()?,
            watched: AtomicU32::new(0),
            expires_at: AtomicU64::new(0),
            is_ready: AtomicBool::new(false),
            stop: Bell::new()?,
        });
        let own = shared.clone();
        let thread = mbcf_os::thread::spawn(c"mbcf-watchdog", move || own.run(&port, &daemon))?;
        let thread = Mutex::new(Some(thread));
        Ok(Self { shared, thread })
    }

    /// Until it is, the thread itself may be waiting for the core.
    #[inline]
    pub fn is_ready(&self) -> bool {
        self.shared.is_ready.load(Relaxed)
    }

    /// Sees to it that the daemon has a turn after its `last`, unless it has had one by `delay` from
    /// `now`. A timer that is running for that turn is kept.
    #[inline]
    pub fn watch(&self, last: Turn, now: Nanos, delay: Nanos) {
        let shared = &self.shared;
        if shared.watched.load(Relaxed) != last.0 || now.0 >= shared.expires_at.load(Relaxed) {
            shared.watched.store(last.0, Relaxed);
            shared.expires_at.store((now + delay).0, Relaxed);
            shared.timer.set(delay.into());
        }
    }

    /// Stops watching, and returns whether it was. The caller must then ring for the daemon itself.
    #[inline]
    pub fn cancel(&self) -> bool {
        let was_watching = self.shared.watched.load(Relaxed) != 0;
        if was_watching {
            self.shared.watched.store(0, Relaxed);
            self.shared.timer.cancel();
        }
        was_watching
    }

    pub fn stop(&self) {
        if let Some(thread) = lock(&self.thread).take() {
            self.shared.stop.ring();
            thread.join();
        }
    }
}

impl Shared {
    fn run(&self, port: &Port, daemon: &Bell) {
        process::block_signals_on_this_thread();
        process::set_timer_slack(Duration::from_micros(5));
        process::set_time_slice(Some(process::SHORTEST_SLICE));
        self.is_ready.store(true, Relaxed);
        let (pause, tries) = RETRY;
        let mut pinned_to = None;
        while poll::wait(&[self.stop.as_fd(), self.timer.as_fd()], None) & 0b1 == 0 {
            self.timer.clear();
            let last = port.turns().last();
            if let Some(core) = last.core()
                && pinned_to.replace(core) != Some(core)
            {
                _ = process::pin_to_cpu(core.into());
            }
            // The daemon may sleep for ever, so this does not depend on what its turns show.
            if port.resting().state() == Some(Rest::Sleep) && port.resting().must_ring() {
                daemon.ring();
            }
            let is_owed = |_: &u32| port.turns().last().0 == self.watched.load(Relaxed);
            for _ in (0..tries).take_while(is_owed) {
                std::thread::sleep(pause);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    /// A field of the thread's status, while it runs.
    fn status(field: &str) -> Option<String> {
        let threads = fs::read_dir("/proc/self/task").unwrap();
        let mut all =
            threads.filter_map(|it| fs::read_to_string(it.ok()?.path().join("status")).ok());
        let status = all.find(|it| it.starts_with("Name:\tmbcf-watchdog"))?;
        let value = status.lines().find_map(|line| line.strip_prefix(field))?;
        Some(value.trim().into())
    }

    fn wait_until(mut holds: impl FnMut() -> bool) {
        let mut tries = (0..10_000).map(|_| std::thread::sleep(Duration::from_millis(1)));
        assert!(tries.any(|()| holds()));
    }

    #[test]
    fn it_keeps_waking_on_the_daemons_core_while_a_turn_is_owed() {
        let (port, core) = (Port::private(), *process::allowed_cpus().last().unwrap());
        let bell = Arc::new(Bell::new().unwrap());
        let watchdog = Watchdog::start(port.clone(), bell.clone()).unwrap();
        wait_until(|| watchdog.is_ready());
        let sleeps = || {
            status("voluntary_ctxt_switches:")
                .unwrap()
                .parse::<u32>()
                .unwrap()
        };
        let before = sleeps();
        port.turns().end(core as u16);
        port.resting().begin();
        watchdog.watch(port.turns().last(), Nanos(0), Nanos(1));
        // A sleep that is over before the thread has left its core does not count.
        wait_until(|| sleeps() > before + RETRY.1 / 2);
        assert_eq!(status("Cpus_allowed_list:"), Some(core.to_string()));
        assert_eq!(poll::wait(&[bell.as_fd()], Some(Duration::ZERO)), 1);

        // A busy daemon stops polling an idle port, and ends no turn for that.
        bell.clear();
        port.resting().begin();
        watchdog.watch(port.turns().last(), Nanos(1), Nanos(1));
        wait_until(|| poll::wait(&[bell.as_fd()], Some(Duration::ZERO)) == 1);
        watchdog.stop();
        wait_until(|| status("Name:").is_none());
    }
}
