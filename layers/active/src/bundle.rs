//! Endpoints that share one wait.

use std::cell::{Cell, RefCell};
use std::os::fd::AsFd;
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};

use mbcf_lane::{Pace, Pacer, now};
use mbcf_os::poll::{self, Poller};
use mbcf_user::Task;

use crate::endpoint_state::EndpointState;
use crate::{Error, Result};

#[derive(Default)]
pub(crate) struct Bundle {
    /// It is borrowed for as long as a handler runs.
    states: RefCell<Vec<Weak<RefCell<EndpointState>>>>,
    /// Whether it has had endpoints of more than one task.
    is_mixed: Cell<bool>,
    /// For the waits of several tasks. One task's wait has its own.
    pacer: RefCell<Pacer>,
}

impl Bundle {
    pub fn open(&self, task: &Task) -> Result<Rc<RefCell<EndpointState>>> {
        self.check_outside()?;
        let name = |task: &Task| (task.node(), task.id());
        let is_other = self.any(|state| name(state.mailbox.task()) != name(task));
        self.is_mixed.set(self.is_mixed.get() || is_other);
        let state = Rc::new(RefCell::new(EndpointState::open(task)?));
        let mut states = self.states.borrow_mut();
        states.retain(|state| state.strong_count() > 0);
        states.push(Rc::downgrade(&state));
        Ok(state)
    }

    #[inline]
    pub fn check_outside(&self) -> Result<()> {
        (self.states.try_borrow_mut().map(drop)).map_err(|_| Error::InHandler)
    }

    /// Serves every endpoint until `attempt` gives something, or gives `None` after `timeout`.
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
            let mut max_wait = left;
            self.each(|state| {
                max_wait = max_wait.min(state.mailbox.run_timers()?);
                Ok(())
            })?;
            let is_ready = || {
                self.any(EndpointState::has_news) || {
                    found = found.take().or_else(&mut attempt);
                    found.is_some()
                }
            };
            match self.is_mixed.get() {
                true => self.wait_for_several(task, max_wait, is_ready)?,
                false => task.wait_at_most(max_wait, is_ready)?,
            }
            if found.is_none() {
                self.each(EndpointState::work)?;
                found = attempt();
            }
            if left.is_zero() {
                break;
            }
        }
        Ok(found)
    }

    /// Sends what a direct lane has held back, as the program may now compute.
    pub fn flush(&self) -> Result<()> {
        Ok(self.each(|state| state.mailbox.task().flush())?)
    }

    /// A thread can sleep on only one task's futex, but on any number of descriptors.
    fn wait_for_several(
        &self,
        task: &Task,
        timeout: Duration,
        mut is_ready: impl FnMut() -> bool,
    ) -> mbcf_user::Result<()> {
        let start = Instant::now();
        self.pacer.borrow_mut().worked(now());
        loop {
            self.each(|state| state.mailbox.task().poll().map(drop))?;
            if is_ready() || start.elapsed() >= timeout {
                return Ok(());
            }
            let (mut pacer, role) = (self.pacer.borrow_mut(), task.role());
            if pacer.pause(role, now(), || task.yield_core(role)) == Pace::Sleep {
                break;
            }
        }
        let poller = Poller::new()?;
        self.each(|state| {
            let events = state.mailbox.task().events();
            // Endpoints of one task share its descriptor.
            poller.remove(&events);
            poller.add(&events, 0)?;
            poller.add(state.server.answers.bell()?, 0)?;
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
        mut visit: impl FnMut(&mut EndpointState) -> mbcf_user::Result<()>,
    ) -> mbcf_user::Result<()> {
        let states = self.states.borrow();
        let mut live = states.iter().filter_map(Weak::upgrade);
        live.try_for_each(|state| visit(&mut state.borrow_mut()))
    }

    #[inline]
    fn any(&self, mut holds: impl FnMut(&mut EndpointState) -> bool) -> bool {
        let states = self.states.borrow();
        let mut live = states.iter().filter_map(Weak::upgrade);
        live.any(|state| holds(&mut state.borrow_mut()))
    }
}
