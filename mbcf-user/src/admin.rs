//! What `mbcfctl` asks of a daemon. Not part of the library's stable interface.

use std::os::fd::AsFd;
use std::path::Path;
use std::time::Duration;

use mbcf_proto::TaskId;
use mbcf_proto::attach::Ask;

use crate::control::Control;
use crate::pauses::Pauses;
use crate::{Error, Result};

/// Between looks at a survey: from about the time that a lane's thread takes to wake and answer, to
/// a delay that a person does not notice.
const SURVEY_PAUSES: Pauses = Pauses::new(Duration::from_micros(250), Duration::from_millis(16));

/// The daemon's description of its node, as JSON, once its direct lanes have had their say.
pub fn report(socket: &Path) -> Result<String> {
    let control = Control::connect(socket)?;
    let (mut survey, mut pauses) = (Ask::new(Ask::SURVEY), SURVEY_PAUSES);
    // The daemon stops counting a lane that does not answer in time.
    while let (answer, []) = control.ask(&survey, &[])?
        && answer.task != 0
    {
        survey.addr = answer.len;
        std::thread::sleep(pauses.advance());
    }
    fetch(&control, &Ask::new(Ask::REPORT))
}

/// A task's key and regions, as JSON. Those of a direct lane are as of the last [`report`].
pub fn inspect(socket: &Path, task: TaskId) -> Result<String> {
    let mut ask = Ask::new(Ask::INSPECT);
    ask.addr = task.0.into();
    fetch(&Control::connect(socket)?, &ask)
}

/// Asks for [`Ask::STOP`], [`Ask::RESUME`] or [`Ask::EVICT`].
pub fn act_on(socket: &Path, task: TaskId, what: u32) -> Result<()> {
    Control::connect(socket)?.tell(what, task.0.into())
}

/// Has the daemon try for a stream to that of each of `nodes`. Its report then shows the outcomes.
pub fn try_streams(socket: &Path, nodes: impl IntoIterator<Item = u32>) -> Result<()> {
    let control = Control::connect(socket)?;
    (nodes.into_iter()).try_for_each(|node| control.tell(Ask::TRY_STREAM, node.into()))
}

fn fetch(control: &Control, ask: &Ask) -> Result<String> {
    let (answer, [fd]) = control.ask(ask, &[])?;
    let text = mbcf_os::memory::map(fd.as_fd(), answer.len as usize).map_err(Error::invalid)?;
    String::from_utf8(text.into_vec()).map_err(Error::invalid)
}
