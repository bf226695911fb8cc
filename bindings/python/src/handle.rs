//! Names for memory in other tasks.

use pyo3::prelude::*;
use pyo3::types::PyType;

use crate::error::raise;

/// Memory of some task, with the key that opens all of that task's regions. `str()` gives the text
/// from which it is made.
#[pyclass(module = "mbcf", frozen, eq, hash)]
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Handle(pub mbcf_user::Handle);

#[pymethods]
impl Handle {
    #[new]
    fn parse(text: &str) -> PyResult<Self> {
        text.parse().map(Self).map_err(raise)
    }

    /// The same memory from `offset` bytes on.
    fn at(&self, offset: usize) -> Self {
        Self(self.0.at(offset))
    }

    /// The bytes that lie there.
    #[getter]
    fn size(&self) -> u64 {
        self.0.size()
    }

    /// The node of its task.
    #[getter]
    fn node(&self) -> u32 {
        self.0.node().0
    }

    fn __str__(&self) -> String {
        self.0.to_string()
    }

    fn __repr__(&self) -> String {
        format!(
            "<Handle of {} bytes in task {} on node {}>",
            self.0.size(),
            self.0.task(),
            self.0.node()
        )
    }

    fn __reduce__<'py>(this: &Bound<'py, Self>) -> (Bound<'py, PyType>, (String,)) {
        (this.get_type(), (this.get().__str__(),))
    }
}
