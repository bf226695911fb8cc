//! Endpoints that share one wait.

use std::cell::{Cell, RefCell};
use std::os::fd::AsFd;
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};

use mbcf_os::poll::{self, Poller};
use mbcf_user::Task;

use crate::station::Station;
use crate::{Error, Result};

/// How long endpoints of several tasks are polled before their thread sleeps.
const SPIN: Duration = Duration::from_micros(100);

#[derive(Default)]
pub(crate) struct Bundle {
    stations: RefCell<Vec<Weak<RefCell<Station>>>>,
    /// Whether it has had stations of more than one task.
    is_mixed: Cell<bool>,
    /// Whether a handler may be running.
    is_working: Cell<bool>,
}

impl Bundle {
    pub fn open(&self, task: &Task) -> Result<Rc<RefCell<Station>>> {
        self.check_outside()?;
        let name = |task: &Task| (task.node(), task.id());
        let is_other = self.any(|station| name(station.mailbox.task()) != name(task));
        self.is_mixed.set(self.is_mixed.get() || is_other);
        let station = Rc::new(RefCell::new(Station::open(task)?));
        let mut stations = self.stations.borrow_mut();
        stations.retain(|station| station.strong_count() > 0);
        stations.push(Rc::downgrade(&station));
        Ok(station)
    }

    #[inline]
    pub fn check_outside(&self) -> Result<()> {
        match self.is_working.get() {
            true => Err(Error::InHandler),
            false => Ok(()),
        }
    }

    /// Serves every station until `attempt` gives something, or gives `None` after `timeout`.
    /// `task` is that of one of them.
    #[inline]
    pub fn run<T>(
        &self,
        task: &Task,
        timeout: Duration,
        mut attempt: impl FnMut() -> Option<T>,
    ) -> Result<Option<T>> {
        self.check_outside()?;
        let (mut found, mut start) = (attempt(), None);
        while found.is_none() {
            let now = Instant::now();
            let left = timeout.saturating_sub(now - *start.get_or_insert(now));
            let mut patience = left;
            self.each(|station| {
                patience = patience.min(station.mailbox.tend(now)? - now);
                Ok(())
            })?;
            self.wait(task, patience, || {
                self.any(|station| station.mailbox.has_news()) || {
                    found = found.take().or_else(&mut attempt);
                    found.is_some()
                }
            })?;
            if found.is_none() {
                self.work()?;
                found = attempt();
            }
            if left.is_zero() {
                break;
            }
        }
        Ok(found)
    }

    #[inline]
    fn work(&self) -> mbcf_user::Result<()> {
        /// Clears the flag even if the program's own `Drop` panics.
        struct Working<'a>(&'a Cell<bool>);
        impl Drop for Working<'_> {
            fn drop(&mut self) {
                self.0.set(false);
            }
        }
        self.is_working.set(true);
        let _working = Working(&self.is_working);
        self.each(Station::work)
    }

    /// Sends what a direct lane has held back, as the program may now compute.
    pub fn flush(&self) -> Result<()> {
        Ok(self.each(|station| station.mailbox.task().flush())?)
    }

    #[inline]
    fn wait(
        &self,
        task: &Task,
        timeout: Duration,
        is_ready: impl FnMut() -> bool,
    ) -> mbcf_user::Result<()> {
        if self.is_mixed.get() {
            return self.wait_for_several(timeout, is_ready);
        }
        match task.wait_until(timeout, is_ready) {
            Err(mbcf_user::Error::TimedOut) => Ok(()),
            outcome => outcome,
        }
    }

    /// A thread can sleep on only one task's futex, but on any number of descriptors.
    fn wait_for_several(
        &self,
        timeout: Duration,
        mut is_ready: impl FnMut() -> bool,
    ) -> mbcf_user::Result<()> {
        let start = Instant::now();
        loop {
            self.each(|station| station.mailbox.task().poll().map(drop))?;
            if is_ready() || start.elapsed() >= timeout {
                return Ok(());
            } else if start.elapsed() >= SPIN {
                break;
            }
            std::thread::yield_now();
        }
        let poller = Poller::new()?;
        self.each(|station| {
            let events = station.mailbox.task().events();
            // Stations of one task share its descriptor.
            poller.remove(&events);
            poller.add(&events, 0)?;
            events.arm()
        })?;
        if !is_ready() {
            let left = timeout.saturating_sub(start.elapsed());
            poll::wait(&[poller.as_fd()], Some(left));
        }
        Ok(())
    }

    #[inline]
    fn each(
        &self,
        mut visit: impl FnMut(&mut Station) -> mbcf_user::Result<()>,
    ) -> mbcf_user::Result<()> {
        let stations = self.stations.borrow();
        let mut live = stations.iter().filter_map(Weak::upgrade);
        live.try_for_each(|station| visit(&mut station.borrow_mut()))
    }

    #[inline]
    fn any(&self, mut holds: impl FnMut(&mut Station) -> bool) -> bool {
        let stations = self.stations.borrow();
        let mut live = stations.iter().filter_map(Weak::upgrade);
        live.any(|station| holds(&mut station.borrow_mut()))
    }
}
