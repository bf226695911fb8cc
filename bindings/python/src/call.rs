//! Calls of the library's that can only block: joining, barriers and the directory.

use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::{Arc, OnceLock};

use mbcf_os::bell::Bell;
use mbcf_user::raw;
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;

use crate::error::{Error, raise};

type Outcome = Box<dyn Fn(Python<'_>) -> PyResult<Py<PyAny>> + Send + Sync>;

/// A call on a thread of its own, which never touches Python. Its descriptor is readable once it has ended.
#[pyclass(module = "mbcf._native", frozen)]
pub struct Call(Arc<Shared>);

struct Shared {
    ended: Bell,
    outcome: OnceLock<Outcome>,
}

impl Call {
    pub fn start<T>(work: impl FnOnce() -> mbcf_user::Result<T> + Send + 'static) -> PyResult<Self>
    where
        T: for<'py> IntoPyObject<'py> + Clone + Send + Sync + 'static,
    {
        let (ended, outcome) = (Bell::new()?, OnceLock::new());
        let shared = Arc::new(Shared { ended, outcome });
        let theirs = shared.clone();
        raw::spawn("mbcf-call", move || {
            // An exception is made lazily, so this needs no interpreter.
            let outcome = work().map_err(raise);
            _ = theirs.outcome.set(Box::new(move |py| match &outcome {
                Ok(value) => value.clone().into_py_any(py),
                Err(error) => Err(error.clone_ref(py)),
            }));
            theirs.ended.ring();
        })?;
        Ok(Self(shared))
    }
}

#[pymethods]
impl Call {
    fn fileno(&self) -> RawFd {
        self.0.ended.as_fd().as_raw_fd()
    }

    fn result(&self, py: Python<'_>) -> PyResult<Py<PyAny>> {
        let outcome = self.0.outcome.get();
        outcome.ok_or_else(|| Error::new_err("the call has not ended"))?(py)
    }
}
