//! The task's own exported memory.

use std::ffi::c_int;
use std::sync::Mutex;

use mbcf_user::raw::lock;
use pyo3::ffi;
use pyo3::prelude::*;

use crate::error::raise;
use crate::handle::Handle;
use crate::wait::wait;

/// Each buffer that is made of it keeps it alive, and nothing else unmaps it.
#[pyclass(module = "mbcf._native", frozen)]
pub struct Region(pub mbcf_user::Region);

#[pymethods]
impl Region {
    #[getter]
    fn handle(&self) -> Handle {
        Handle(self.0.handle())
    }

    unsafe fn __getbuffer__(
        this: Bound<'_, Self>,
        view: *mut ffi::Py_buffer,
        flags: c_int,
    ) -> PyResult<()> {
        let region = &this.get().0;
        let (start, len) = (region.as_ptr().cast(), region.len().cast_signed());
        // SAFETY: Python gave us the view. It gets a reference to this object, which owns the memory.
        match unsafe { ffi::PyBuffer_FillInfo(view, this.as_ptr(), start, len, 0, flags) } {
            0 => Ok(()),
            _ => Err(PyErr::fetch(this.py())),
        }
    }
}

#[pyclass(module = "mbcf._native", frozen)]
pub struct Fifo {
    task: mbcf_user::Task,
    handle: Handle,
    fifo: Mutex<mbcf_user::Fifo>,
}

impl Fifo {
    pub fn new(task: mbcf_user::Task, fifo: mbcf_user::Fifo) -> Self {
        Self {
            task,
            handle: Handle(fifo.handle()),
            fifo: Mutex::new(fifo),
        }
    }

    fn take(&self) -> mbcf_user::Result<Option<Vec<u8>>> {
        Ok(lock(&self.fifo).arrived()?.map(|record| record.to_vec()))
    }
}

#[pymethods]
impl Fifo {
    #[getter]
    fn handle(&self) -> Handle {
        self.handle
    }

    fn poll(&self) -> PyResult<Option<Vec<u8>>> {
        // That fails in a forked child, before any lock is taken.
        self.task.flush().and_then(|()| self.take()).map_err(raise)
    }

    /// Whether a record has come. It stays.
    fn has_record(&self) -> PyResult<bool> {
        self.task.flush().map_err(raise)?;
        let mut fifo = lock(&self.fifo);
        let record = fifo.arrived().map_err(raise)?;
        Ok(record.map(mbcf_user::Record::keep).is_some())
    }

    fn wait(&self, py: Python<'_>, timeout: Option<f64>) -> PyResult<Vec<u8>> {
        wait(py, &self.task, timeout, || self.take())
    }
}
