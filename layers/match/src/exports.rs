//! Receive buffers that a peer may write in place.
//!
//! The record that says that a message has been written leaves right behind the write. The write
//! may be refused and the record not, as when its receive was being cancelled. So each write also
//! sets a flag, which the receiver checks.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use mbcf_user::Rights;

use crate::Buffer;
use crate::record::Target;
use crate::task::{Region, Task};

/// How many buffers an endpoint exports at a time: a page of flags. Further messages come through
/// the FIFO.
const MAX_EXPORTS: usize = 1024;

const FLAG_BYTES: usize = size_of::<u32>();

/// An exported buffer and its flag. It goes back to [`Exports::close`].
pub(crate) struct Export {
    /// `None` once it has been revoked. The flag then no longer changes.
    region: Option<Region>,
    /// The flag's offset.
    flag: usize,
}

impl Export {
    pub fn revoke(&mut self) {
        self.region = None;
    }
}

/// The flags of one endpoint. They are exported when the first is needed.
#[derive(Default)]
pub(crate) struct Exports {
    flags: Option<Region>,
    free: Vec<usize>,
}

impl Exports {
    /// Whether a request may take an export. It may wait for ever, so half are left for grants.
    pub fn has_plenty(&self) -> bool {
        self.flags.is_none() || self.free.len() > MAX_EXPORTS / 2
    }

    /// Exports a buffer, if it is one segment and the task has a lane.
    pub fn open(&mut self, task: &Task, buffer: &Buffer) -> Option<(Export, Target)> {
        let block = buffer.whole().filter(|_| task.is_direct())?;
        // The message can do without an export, and a lasting fault of the task shows elsewhere.
        if self.flags.is_none() {
            self.flags = Some(
                task.export_with(MAX_EXPORTS * FLAG_BYTES, Rights::WRITE)
                    .ok()?,
            );
            self.free = (0..MAX_EXPORTS).rev().map(|at| at * FLAG_BYTES).collect();
        }
        let region = task.expose_block(block.clone(), Rights::WRITE).ok()?;
        let flag = self.free.pop()?;
        let target = Target {
            len: buffer.len() as u64,
            addr: region.addr(),
            flag: self.flags.as_ref()?.addr() + flag as u64,
        };
        let export = Export {
            region: Some(region),
            flag,
        };
        self.word(&export).store(0, Relaxed);
        Some((export, target))
    }

    pub fn close(&mut self, exports: impl IntoIterator<Item = Export>) {
        self.free.extend(exports.into_iter().map(|it| it.flag));
    }

    /// Whether any byte may have landed.
    pub fn is_begun(&self, export: &Export) -> bool {
        self.word(export).load(Acquire) != 0
    }

    /// Whether all have.
    pub fn is_written(&self, export: &Export) -> bool {
        self.word(export).load(Acquire) == Target::WRITTEN
    }

    fn word(&self, export: &Export) -> &AtomicU32 {
        let flags = self.flags.as_ref();
        let word = flags.and_then(|flags| flags.span(export.flag, FLAG_BYTES).u32_at(0));
        word.expect("an export's flag lies in the region")
    }
}
