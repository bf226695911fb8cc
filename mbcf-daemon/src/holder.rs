//! What the daemon knows of the task that holds one direct lane.

use mbcf_engine::Nanos;
use mbcf_lane::{Bulletin, Neighbours, Reading};
use mbcf_proto::TaskId;

#[derive(Debug)]
pub(crate) struct Holder {
    pub task: TaskId,
    pub port: u16,
    pub bulletin: Bulletin,
    pub is_evicted: bool,
    challenged_at: Nanos,
    /// When it was last asked to write its bulletin, and the revision that this had then.
    asked: Option<(Nanos, u32)>,
    /// The last whole reading.
    reading: Reading,
}

impl Holder {
    pub fn new(task: TaskId, port: u16, bulletin: Bulletin) -> Self {
        Self {
            task,
            port,
            bulletin,
            is_evicted: false,
            challenged_at: Nanos(0),
            asked: None,
            reading: Reading::default(),
        }
    }

    /// Asks it to show that it runs. Returns how long it has left that unanswered.
    pub fn challenge(&mut self, neighbours: &Neighbours, now: Nanos) -> Nanos {
        if !neighbours.challenge(self.task.lane()) {
            self.challenged_at = now;
        }
        now - self.challenged_at
    }

    /// Asks it to write its bulletin.
    pub fn ask(&mut self, neighbours: &Neighbours, now: Nanos) {
        if self.unanswered_since().is_none() {
            self.asked = Some((now, self.bulletin.revision()));
        }
        self.bulletin.request();
        self.challenge(neighbours, now);
    }

    /// When it was asked for a bulletin that it has yet to write.
    pub fn unanswered_since(&self) -> Option<Nanos> {
        let (at, revision) = self.asked?;
        // A write that was under way when it was asked is no answer.
        let writes = self.bulletin.revision().wrapping_sub(revision);
        (writes < 2 + revision % 2 && !self.is_evicted).then_some(at)
    }

    /// What it last said. Whatever it writes, no counter falls.
    pub fn read(&mut self) -> &Reading {
        if let Some(mut reading) = self.bulletin.read() {
            reading.totals.raise_to(&self.reading.totals);
            self.reading = reading;
        }
        &self.reading
    }
}
