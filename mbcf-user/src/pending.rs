//! An operation under way.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use mbcf_shm::wake::Events;

use crate::session::{Session, Ticket, WakeCondition};
use crate::thread::lock;
use crate::{Error, Reply, Result};

enum State {
    /// With whether the engine has been told that somebody waits.
    UnderWay(Ticket, bool),
    Ended(Result<Reply>),
    Taken,
}

/// An operation that has been started.
///
/// Dropping it does not cancel the operation. A failure is then reported by the next fence.
#[must_use = "use Task::post for an operation that is not waited for"]
pub struct Pending {
    session: Arc<Session>,
    state: State,
}

impl Pending {
    pub(crate) fn under_way(session: Arc<Session>, ticket: Ticket, answered: bool) -> Self {
        Self {
            session,
            state: State::UnderWay(ticket, answered),
        }
    }

    pub(crate) fn ended(session: Arc<Session>, outcome: Result<Reply>) -> Self {
        Self {
            session,
            state: State::Ended(outcome),
        }
    }

    /// Has the engine ask for its answer, and gives its ticket, if it is still under way.
    #[inline]
    fn begin_wait(&mut self) -> Result<Option<Ticket>> {
        let State::UnderWay(ticket, answered) = self.state else {
            return Ok(None);
        };
        self.session.check_process()?;
        // Asking costs a frame. That, and any wait, ends the burst of a program that keeps a window
        // of operations.
        if (!answered || (!self.session.backend.is_direct() && self.session.is_busy()))
            && let Some(outcome) = self.take_if_ended()
        {
            self.state = State::Ended(outcome);
            return Ok(None);
        }
        if !answered {
            self.state = State::UnderWay(ticket, true);
            self.session.request_ack();
        }
        Ok(Some(ticket))
    }

    /// Waits for it to end.
    pub fn wait(mut self) -> Result<Reply> {
        self.wait_timeout(Duration::MAX)
    }

    /// Waits at most `timeout`. After [`Error::TimedOut`] it is still under way, and can be
    /// waited for again.
    pub fn wait_timeout(&mut self, timeout: Duration) -> Result<Reply> {
        if let Some(ticket) = self.begin_wait()? {
            let redeem = || lock(&self.session.op_table).redeem(ticket);
            let ending = self.session.wait(Events::COMPLETION, timeout, redeem)?;
            self.state = State::Ended(ending.map_err(Error::Failed));
        }
        match std::mem::replace(&mut self.state, State::Taken) {
            State::Ended(outcome) => outcome,
            _ => Err(Error::invalid(
                "this operation's outcome has been taken already",
            )),
        }
    }

    /// Waits for it to end, as a future. If that is dropped, it can be waited for again.
    pub async fn wait_async(&mut self) -> Result<Reply> {
        if let Some(ticket) = self.begin_wait()? {
            let redeem = || lock(&self.session.op_table).redeem(ticket);
            let ending = (self.session).wait_async(WakeCondition::Ending(ticket), redeem);
            self.state = State::Ended(ending.await?.map_err(Error::Failed));
        }
        self.wait_timeout(Duration::ZERO)
    }

    /// As [`Pending::poll`], but it neither polls the link nor asks for an acknowledgement.
    #[doc(hidden)]
    #[inline]
    pub fn take_if_ended(&mut self) -> Option<Result<Reply>> {
        let State::UnderWay(ticket, _) = self.state else {
            return Some(self.wait_timeout(Duration::ZERO));
        };
        let ending = lock(&self.session.op_table).redeem(ticket)?;
        self.state = State::Taken;
        Some(ending.map_err(Error::Failed))
    }

    /// Gives up all interest in it: no fence will wait for it or report it.
    #[doc(hidden)]
    pub fn forget(mut self) {
        let state = std::mem::replace(&mut self.state, State::Taken);
        if let (State::UnderWay(ticket, _), Ok(())) = (state, self.session.check_process()) {
            lock(&self.session.op_table).forget(ticket);
        }
    }

    /// Its reply if it has ended, without waiting.
    pub fn poll(&mut self) -> Result<Option<Reply>> {
        match self.wait_timeout(Duration::ZERO) {
            Err(Error::TimedOut) => Ok(None),
            outcome => outcome.map(Some),
        }
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        match std::mem::replace(&mut self.state, State::Taken) {
            _ if self.session.check_process().is_err() => {}
            State::UnderWay(ticket, _) => lock(&self.session.op_table).abandon(ticket),
            State::Ended(Err(Error::Failed(failure))) => {
                lock(&self.session.op_table).failures.remember(*failure)
            }
            State::Ended(_) | State::Taken => {}
        }
    }
}

impl fmt::Debug for Pending {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pending").finish_non_exhaustive()
    }
}
