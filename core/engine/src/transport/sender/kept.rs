//! Frames that are the only copy of a command, and so are kept beyond their acknowledgement.

use mbcf_proto::Serial;

use super::{Outgoing, Sender};
use crate::transport::{Draft, Pool};

impl Sender {
    /// Has the frame that was just started kept for the command with this `number`.
    #[inline]
    pub fn keep_for(&mut self, number: Serial) -> &mut Draft {
        self.kept.get_or_insert_default();
        let frame = self.frames.back_mut().expect("a frame has been started");
        frame.kept_for = Some(number);
        &mut frame.draft
    }

    /// Frees those whose commands are numbered below `end`.
    #[inline]
    pub fn release_kept(&mut self, end: Serial, pool: &mut Pool) {
        while let Some(kept) = &mut self.kept
            && kept.front().is_some_and(|it| end.is_after(it.0))
            && let Some((_, draft)) = kept.pop_front()
        {
            draft.discard(pool);
        }
    }

    /// All that have not been freed, oldest first, with the numbers of their commands.
    pub fn kept(&self) -> impl Iterator<Item = (Serial, &Draft)> {
        self.kept.iter().flat_map(|kept| {
            let acknowledged = kept.iter().map(|(number, draft)| (*number, draft));
            let frames = self.frames.iter();
            acknowledged.chain(frames.filter_map(|frame| Some((frame.kept_for?, &frame.draft))))
        })
    }

    /// Disposes of a frame that has been acknowledged.
    #[inline]
    pub(super) fn retire(&mut self, frame: Outgoing, pool: &mut Pool) {
        match frame.kept_for.zip(self.kept.as_mut()) {
            Some((number, kept)) => kept.push_back((number, frame.draft)),
            None => frame.draft.discard(pool),
        }
    }
}
