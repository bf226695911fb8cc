//! An operation on a peer's memory, which goes on while it is polled or waited for.

use mbcf_user::{Error, PBox, Result, Task};
use pyo3::prelude::*;

use crate::error::raise;
use crate::started::Started;
use crate::transfer::Transfer;
use crate::wait::wait;

enum Work {
    Single(PBox<'static>, Option<Started>),
    Transfer(Transfer),
    Cancelled,
}

#[pyclass(module = "mbcf._native")]
pub struct Operation {
    task: Task,
    work: Work,
}

impl Operation {
    pub fn single(task: &Task, pbox: PBox<'static>) -> Self {
        Self {
            task: task.clone(),
            work: Work::Single(pbox, None),
        }
    }

    pub fn transfer(task: &Task, transfer: Transfer) -> Self {
        Self {
            task: task.clone(),
            work: Work::Transfer(transfer),
        }
    }
}

impl Work {
    /// Gives an atomic's old value, or else 0, once it has ended.
    fn advance(&mut self, task: &Task) -> Result<Option<u64>> {
        match self {
            Self::Single(pbox, started @ None) => {
                *started = Started::new(task, pbox)?;
                task.flush().map(|()| None)
            }
            Self::Single(_, Some(started)) => Ok(started.reply()?.map(|reply| reply.value())),
            Self::Transfer(transfer) => Ok(transfer.advance(task)?.then_some(0)),
            Self::Cancelled => Err(Error::Invalid("the operation has been cancelled".into())),
        }
    }
}

#[pymethods]
impl Operation {
    fn poll(&mut self, py: Python<'_>) -> PyResult<Option<u64>> {
        let Self { task, work } = self;
        py.detach(|| task.flush().and_then(|()| work.advance(task)))
            .map_err(raise)
    }

    fn wait(&mut self, py: Python<'_>, timeout: Option<f64>) -> PyResult<u64> {
        let Self { task, work } = self;
        let outcome = wait(py, task, timeout, || work.advance(task));
        self.cancel();
        outcome
    }

    /// Lets go of the program's buffer, which a traceback could otherwise keep locked.
    fn cancel(&mut self) {
        self.work = Work::Cancelled;
    }
}
