//! A thread that ends the daemon's nap on time, on a core where the program has begun to compute.
//!
//! Linux asks whether to let the daemon in only once, as it wakes. If it has had more than its share
//! of the core, the answer is no, and the next question comes with the tick, milliseconds later.
//! This thread has that question asked again: it wakes on the same core, and does nothing else.

use std::io;
use std::os::fd::AsFd;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use mbcf_os::thread::Thread;
use mbcf_os::timer::Timer;
use mbcf_os::{poll, process};
use mbcf_shm::port::Port;
use mbcf_shm::turn::Turn;

use crate::thread::lock;

/// A nap and the daemon's usual turn are over by then, so the thread sleeps through a burst.
const DELAY: Duration = Duration::from_micros(70);

/// How often it then wakes, and how many times: a daemon that is merely owed the core has it by then.
const RETRY: (Duration, u32) = (Duration::from_micros(20), 10);

pub(super) struct Watchdog {
    shared: Arc<Shared>,
    thread: Mutex<Option<Thread>>,
}

struct Shared {
    timer: Timer,
    /// The turn that another must follow, or 0.
    watched: AtomicU32,
    is_ready: AtomicBool,
    is_stopping: AtomicBool,
}

impl Watchdog {
    pub fn start(port: Port) -> io::Result<Self> {
        let shared = Arc::new(Shared {
            timer: Timer::new()?,
            watched: AtomicU32::new(0),
            is_ready: AtomicBool::new(false),
            is_stopping: AtomicBool::new(false),
        });
        let own = shared.clone();
        let thread = mbcf_os::thread::spawn(c"mbcf-watchdog", move || own.run(&port))?;
        let thread = Mutex::new(Some(thread));
        Ok(Self { shared, thread })
    }

    /// Until it is, the thread itself may be waiting for the core.
    #[inline]
    pub fn is_ready(&self) -> bool {
        self.shared.is_ready.load(Relaxed)
    }

    /// Sees to it that the daemon soon has a turn after its `last`.
    #[inline]
    pub fn watch(&self, last: Turn) {
        if self.shared.watched.load(Relaxed) != last.0 {
            self.shared.watched.store(last.0, Relaxed);
            self.shared.timer.set(DELAY);
        }
    }

    /// The program gives the daemon its turns again.
    #[inline]
    pub fn cancel(&self) {
        if self.shared.watched.load(Relaxed) != 0 {
            self.shared.watched.store(0, Relaxed);
            self.shared.timer.cancel();
        }
    }

    pub fn stop(&self) {
        if let Some(thread) = lock(&self.thread).take() {
            self.shared.is_stopping.store(true, Relaxed);
            self.shared.timer.set(RETRY.0);
            thread.join();
        }
    }
}

impl Shared {
    fn run(&self, port: &Port) {
        process::block_signals_on_this_thread();
        process::set_timer_slack(Duration::from_micros(5));
        process::set_time_slice(Some(Duration::from_micros(100)));
        self.is_ready.store(true, Relaxed);
        let (pause, tries) = RETRY;
        let mut pinned_to = None;
        while !self.is_stopping.load(Relaxed) {
            poll::wait(&[self.timer.as_fd()], None);
            self.timer.clear();
            let last = port.turns().last();
            if pinned_to != last.core() {
                pinned_to = last.core();
                pinned_to.map(|core| process::pin_to_cpu(core.into()));
            }
            for _ in 0..tries {
                if port.turns().last().0 != self.watched.load(Relaxed) {
                    break;
                }
                std::thread::sleep(pause);
            }
        }
    }
}
