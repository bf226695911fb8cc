//! What the daemon knows of the task that holds one direct lane.

use std::sync::Arc;

use mbcf_engine::Nanos;
use mbcf_lane::{LaneStatus, Neighbours, Reading};
use mbcf_proto::TaskId;

/// How long a survey waits for a lane. A busy machine may keep one from running for a while.
pub(crate) const SURVEY_TIMEOUT: Nanos = Nanos::millis(400);

#[derive(Debug)]
pub(crate) struct Holder {
    pub task: TaskId,
    pub port: u16,
    pub lane_status: LaneStatus,
    pub is_evicted: bool,
    /// The daemon's, for ringing it.
    neighbours: Arc<Neighbours>,
    challenged_at: Nanos,
    /// When it was last asked to write its status page, and the revision that this had then.
    asked: Option<(Nanos, u32)>,
    /// The last whole reading.
    pub reading: Reading,
}

impl Holder {
    pub fn new(
        task: TaskId,
        port: u16,
        lane_status: LaneStatus,
        neighbours: Arc<Neighbours>,
    ) -> Self {
        Self {
            task,
            port,
            lane_status,
            is_evicted: false,
            neighbours,
            challenged_at: Nanos(0),
            asked: None,
            reading: Reading::default(),
        }
    }

    /// Asks it to show that it runs. Returns how long it has left that unanswered.
    pub fn challenge(&mut self, now: Nanos) -> Nanos {
        if !self.neighbours.challenge(self.task.lane()) {
            self.challenged_at = now;
        }
        now - self.challenged_at
    }

    /// Asks it to write its status page.
    pub fn ask(&mut self, now: Nanos) {
        if self.unanswered_since().is_none() {
            self.asked = Some((now, self.lane_status.revision()));
        }
        self.lane_status.request();
        self.challenge(now);
    }

    /// When it was asked for a status page that it has yet to write.
    pub fn unanswered_since(&self) -> Option<Nanos> {
        let (at, revision) = self.asked?;
        // A write that was under way when it was asked is no answer.
        let writes = self.lane_status.revision().wrapping_sub(revision);
        (writes < 2 + revision % 2 && !self.is_evicted).then_some(at)
    }

    /// Whether it has let a survey time out.
    pub fn is_stalled(&self, now: Nanos) -> bool {
        (self.unanswered_since()).is_some_and(|at| now - at >= SURVEY_TIMEOUT)
    }

    /// What it last said. Whatever it writes, no counter falls.
    pub fn read(&mut self) -> &Reading {
        if let Some(mut reading) = self.lane_status.read() {
            reading.totals.raise_to(&self.reading.totals);
            self.reading = reading;
        }
        &self.reading
    }
}
