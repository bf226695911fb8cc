//! Tasks and jobs.

use std::os::fd::{AsRawFd, RawFd};
use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Waker};

use mbcf_user::{Error, MAX_RECORD, Options, PBox};
use pyo3::buffer::PyBuffer;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::call::Call;
use crate::error::raise;
use crate::handle::Handle;
use crate::operation::Operation;
use crate::region::{Fifo, Region};
use crate::transfer::{Run, SpareRegions, Transfer};
use crate::wait::duration;

#[pyclass(module = "mbcf._native", frozen)]
#[derive(Clone)]
pub struct Task {
    task: mbcf_user::Task,
    spare: Arc<SpareRegions>,
}

impl Task {
    fn new(task: mbcf_user::Task) -> Self {
        // The garbage collector must not wait for a peer, and a task that has used a future does not.
        _ = pin!(task.wait_until_async(|| true)).poll(&mut Context::from_waker(Waker::noop()));
        Self {
            task,
            spare: Arc::default(),
        }
    }

    fn transfer(
        &self,
        remote: Handle,
        buffer: PyBuffer<u8>,
        runs: Option<Vec<Run>>,
        is_write: bool,
    ) -> PyResult<Operation> {
        let transfer = Transfer::new(remote.0, buffer, runs, is_write, self.spare.clone())?;
        Ok(Operation::transfer(&self.task, transfer))
    }
}

#[pymethods]
impl Task {
    #[staticmethod]
    fn attach(socket: Option<PathBuf>, direct: Option<bool>) -> PyResult<Call> {
        let options = socket.into_iter().fold(Options::new(), Options::socket);
        let options = direct.into_iter().fold(options, Options::direct);
        Call::start(move || options.attach().map(Self::new))
    }

    #[getter]
    fn node(&self) -> u32 {
        self.task.node().0
    }

    #[getter]
    fn is_direct(&self) -> bool {
        self.task.is_direct()
    }

    fn export(&self, py: Python<'_>, size: usize) -> PyResult<Region> {
        py.detach(|| self.task.export(size))
            .map(Region)
            .map_err(raise)
    }

    fn fifo(&self, py: Python<'_>, capacity: usize) -> PyResult<Fifo> {
        let fifo = py.detach(|| self.task.fifo(capacity)).map_err(raise)?;
        Ok(Fifo::new(self.task.clone(), fifo))
    }

    fn read(
        &self,
        from: Handle,
        into: PyBuffer<u8>,
        runs: Option<Vec<Run>>,
    ) -> PyResult<Operation> {
        self.transfer(from, into, runs, false)
    }

    fn write(&self, to: Handle, data: PyBuffer<u8>, runs: Option<Vec<Run>>) -> PyResult<Operation> {
        self.transfer(to, data, runs, true)
    }

    fn fetch_add(&self, at: Handle, amount: u64) -> Operation {
        Operation::single(&self.task, PBox::fetch_add(at.0, amount))
    }

    fn swap(&self, at: Handle, new: u64) -> Operation {
        Operation::single(&self.task, PBox::swap(at.0, new))
    }

    fn compare_swap(&self, at: Handle, expected: u64, new: u64) -> Operation {
        Operation::single(&self.task, PBox::compare_swap(at.0, expected, new))
    }

    fn send(&self, to: Handle, record: &[u8]) -> PyResult<Operation> {
        match record.len() {
            ..=MAX_RECORD => Ok(Operation::single(
                &self.task,
                PBox::fifo(to.0, record.to_vec()).stat(),
            )),
            len => Err(PyValueError::new_err(format!(
                "a record has at most {MAX_RECORD} bytes, not {len}; send it in parts"
            ))),
        }
    }

    fn publish(&self, name: String, handle: Handle) -> PyResult<Call> {
        let directory = self.task.directory();
        Call::start(move || directory.publish(name, handle.0).map(drop))
    }

    fn unpublish(&self, name: String) -> PyResult<Call> {
        let directory = self.task.directory();
        Call::start(move || directory.remove(name))
    }

    fn lookup(&self, name: String, timeout: f64) -> PyResult<Call> {
        let directory = self.task.directory();
        Call::start(
            move || match directory.wait_for(&name, duration(Some(timeout))) {
                Err(Error::TimedOut) => directory.lookup(name).map(Handle),
                found => found.map(Handle),
            },
        )
    }

    fn close(&self) -> PyResult<Call> {
        let task = self.task.clone();
        Call::start(move || task.close())
    }

    /// The descriptor for an event loop, which [`Task::arm`] makes unreadable until something happens.
    fn fileno(&self) -> RawFd {
        self.task.events().as_raw_fd()
    }

    fn arm(&self) -> PyResult<()> {
        self.task.events().arm().map_err(raise)
    }
}

#[pyclass(module = "mbcf._native", frozen)]
#[derive(Clone)]
pub struct Job(Arc<mbcf_user::Job>);

#[pymethods]
impl Job {
    #[staticmethod]
    fn join() -> PyResult<Call> {
        Call::start(|| mbcf_user::Job::join().map(|job| Self(Arc::new(job))))
    }

    #[getter]
    fn rank(&self) -> usize {
        self.0.rank()
    }

    #[getter]
    fn size(&self) -> usize {
        self.0.size()
    }

    fn task(&self) -> Task {
        Task::new(self.0.task().clone())
    }

    fn at(&self, rank: usize, own: Handle) -> PyResult<Handle> {
        self.0.at(rank, own.0).map(Handle).map_err(raise)
    }

    fn barrier(&self) -> PyResult<Call> {
        let job = self.0.clone();
        // In a forked child, a thread that no longer exists may hold the barrier's lock.
        job.task().flush().map_err(raise)?;
        Call::start(move || job.barrier())
    }
}
