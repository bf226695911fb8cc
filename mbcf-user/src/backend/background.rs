//! The thread that serves a direct lane while the program does not.
//!
//! A thread that sleeps on the link is woken by every frame, which would cost the polling path
//! dearly. So while the program polls, this one sleeps on a timer and only checks that the polling
//! goes on. When it stops, the thread takes over, and sleeps on the link for as long as it is idle.

use std::convert::Infallible;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use mbcf_lane::{Pace, Pacer, Role, now, wake};
use mbcf_os::thread::Thread;
use mbcf_os::{poll, process};
use mbcf_proto::Nanos;
use mbcf_shm::port::Port;
use mbcf_shm::wake::Events;

use super::flush_timer;
use super::shared::{Handling, SILENCE, Shared};
use crate::pauses::Pauses;
use crate::thread::lock;

/// The first and the longest wait between checks, and so the longest that the lane goes unserved.
/// Each check interrupts the program, so they grow rarer while it goes on polling.
const TICKS: Pauses = Pauses::new(Duration::from_micros(500), Duration::from_millis(4));

/// The longest sleep right after work. It is within a frame's first timeout, so a program that goes
/// on sending need not wake the thread to have that watched.
const LINGER: Nanos = Nanos::micros(900);

/// The lane has ended.
struct Ended;

pub(super) struct Background {
    /// Readable once the daemon has gone, or has answered the task's last word.
    pub daemon: OwnedFd,
    pub port: Port,
}

impl Background {
    pub fn spawn(self, shared: Arc<Shared>) -> io::Result<Thread> {
        mbcf_os::thread::spawn(c"mbcf-lane", move || self.run(&shared))
    }

    fn run(self, shared: &Shared) {
        process::block_signals_on_this_thread();
        process::set_timer_slack(Duration::from_micros(5));
        let Err(Ended) = self.alternate(shared);
        if let Some(running) = lock(&shared.running).take() {
            running.shut_down(Nanos(0));
        }
        wake::threads(&self.port, Events::all());
    }

    fn alternate(&self, shared: &Shared) -> Result<Infallible, Ended> {
        let longest = Nanos::from(TICKS.longest());
        let (mut pacer, mut ticks, mut silence) = (Pacer::default(), TICKS, SILENCE);
        loop {
            let start = now();
            self.serve(shared, &mut pacer)?;
            // Taking over for a shorter time costs the program more than it gains.
            (ticks, silence) = match Nanos(shared.resumed_at.load(Relaxed)) - start > longest {
                true => (TICKS, SILENCE),
                false => (ticks, silence.backed_off(1, longest)),
            };
            self.stand_by(shared, &mut ticks, silence)?;
        }
    }

    /// Returns when the program has stopped polling.
    fn stand_by(&self, shared: &Shared, ticks: &mut Pauses, silence: Nanos) -> Result<(), Ended> {
        process::set_time_slice(Some(process::SHORTEST_SLICE));
        shared.stands_by.store(true, Relaxed);
        while !shared.serving.load(SeqCst) {
            if self.sleep(shared, false, ticks.peek())? {
                continue;
            }
            let silent = now() - Nanos(shared.polled_at.load(Relaxed)) > silence;
            // One long call holds the engine and does not poll.
            if silent && shared.running.try_lock().is_ok() {
                shared.serving.store(true, SeqCst);
            }
            ticks.advance();
        }
        shared.stands_by.store(false, Relaxed);
        Ok(())
    }

    /// Returns when the program polls again.
    fn serve(&self, shared: &Shared, pacer: &mut Pacer) -> Result<(), Ended> {
        let mut has_worked = true;
        while shared.serving.load(SeqCst) {
            let time = now();
            let (worked, served, woke) = {
                let mut running = lock(&shared.running);
                let running = running.as_mut().ok_or(Ended)?;
                let before = running.driver.engine.counters().commands_served;
                let worked = running.turn(time, Handling::default());
                let served = running.driver.engine.counters().commands_served != before;
                (worked, served, std::mem::take(&mut running.woke))
            };
            has_worked |= worked;
            if woke {
                pacer.delivered(true);
            }
            // A peer's command is a reason to expect another. After an acknowledgement or a reply,
            // spinning would only take the core from the program.
            if served {
                pacer.worked(time);
            } else if !worked
                && pacer.pause(Role::Server, time, std::thread::yield_now) == Pace::Sleep
            {
                self.rest(shared, std::mem::take(&mut has_worked))?;
            }
        }
        Ok(())
    }

    fn rest(&self, shared: &Shared, lingers: bool) -> Result<(), Ended> {
        let timeout = {
            let mut running = lock(&shared.running);
            let driver = &mut running.as_mut().ok_or(Ended)?.driver;
            let (time, longest) = (now(), if lingers { LINGER } else { Nanos::NEVER });
            let left = (driver.engine.deadline() - time).min(longest);
            let may_sleep = driver.rest().is_some() && shared.serving.load(SeqCst);
            let until = if may_sleep { time + left } else { Nanos(0) };
            shared.asleep_until.store(until.0, Relaxed);
            may_sleep.then(|| left.into())
        };
        timeout
            .map(|timeout| self.sleep(shared, true, timeout))
            .transpose()?;
        let mut running = lock(&shared.running);
        shared.asleep_until.store(0, Relaxed);
        running.as_mut().ok_or(Ended)?.driver.resume();
        Ok(())
    }

    /// Returns whether it was woken before the timeout.
    fn sleep(&self, shared: &Shared, on_link: bool, timeout: Duration) -> Result<bool, Ended> {
        let [link, doorbell, streams] = shared.inputs.descriptors();
        let all = [
            self.daemon.as_fd(),
            shared.bell.as_fd(),
            shared.flush_timer.timer.as_fd(),
            doorbell,
            link,
            streams,
        ];
        let ready = poll::wait(&all[..if on_link { all.len() } else { 3 }], Some(timeout));
        if ready & 0b001 != 0 {
            return Err(Ended);
        }
        if ready & 0b010 != 0 {
            shared.bell.clear();
        }
        if ready & 0b100 != 0 {
            shared.flush_timer.timer.clear();
            flush(shared);
        }
        if ready & 0b1000 != 0 {
            shared.inputs.doorbell.clear();
        }
        Ok(ready != 0)
    }
}

/// Sends what the program has left unsent, and takes over if some of that cannot leave yet.
fn flush(shared: &Shared) {
    let time = now();
    let Ok(mut running) = shared.running.try_lock() else {
        // Whoever has the engine may be past the point of sending.
        if shared.burst.is_holding() {
            shared.flush_timer.arm(time);
        }
        return;
    };
    let Some(running) = running.as_mut() else {
        return;
    };
    shared.burst.end();
    running.turn(time, Handling::default());
    let has_stopped = time - Nanos(shared.polled_at.load(Relaxed)) > flush_timer::DELAY / 2;
    if has_stopped && !running.driver.engine.is_settled() {
        shared.serving.store(true, SeqCst);
    }
}
