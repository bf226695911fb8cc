//! What `mbcfctl` asks of a daemon. Not part of the library's stable interface.

use std::os::fd::AsFd;
use std::path::Path;

use mbcf_proto::attach::Ask;

use crate::control::Control;
use crate::{Error, Result};

/// The daemon's description of its node, as JSON.
pub fn report(socket: &Path) -> Result<String> {
    let (answer, [fd]) = Control::connect(socket)?.ask(&Ask::new(Ask::REPORT), &[])?;
    let text = mbcf_os::memory::map(fd.as_fd(), answer.len as usize).map_err(Error::invalid)?;
    String::from_utf8(text.into_vec()).map_err(Error::invalid)
}
