//! The library's errors as exceptions.

use mbcf_user::Fault;
use mbcf_user::dir::Refusal;
use pyo3::exceptions::{PyException, PyTimeoutError, PyValueError};
use pyo3::{PyErr, create_exception};

create_exception!(mbcf, Error, PyException, "A call to MBCF failed.");
create_exception!(
    mbcf,
    OperationError,
    Error,
    "An operation was refused or lost."
);
create_exception!(mbcf, QueueFullError, OperationError, "A FIFO had no room.");
create_exception!(
    mbcf,
    NotFoundError,
    Error,
    "The directory has no such name."
);

pub fn raise(error: mbcf_user::Error) -> PyErr {
    let text = error.to_string();
    match error {
        mbcf_user::Error::Failed(failure) if failure.fault == Fault::Full => {
            QueueFullError::new_err(text)
        }
        mbcf_user::Error::Failed(_) => OperationError::new_err(text),
        mbcf_user::Error::Directory(Refusal::NotFound) => NotFoundError::new_err(text),
        mbcf_user::Error::Invalid(_) => PyValueError::new_err(text),
        mbcf_user::Error::TimedOut => PyTimeoutError::new_err(text),
        _ => Error::new_err(text),
    }
}
