//! Tracks, which tell a target which pieces belong to one long operation.
//!
//! Each engine keeps its own record of them, so operations that wait for one engine use up none of
//! the tracks to another.

use std::time::Duration;

use mbcf_lane::wake;
use mbcf_proto::layout::Descriptor;
use mbcf_proto::{Endpoint, NodeId, Request, TaskId};
use mbcf_shm::wake::Events;

use super::Session;
use crate::Result;
use crate::thread::lock;

/// The tracks that are in use, with the engine that each leads to.
pub(super) type Tracks = Vec<(Endpoint, u8)>;

impl Session {
    /// Lends a track to an operation's target. Track 0 is the engine's own.
    pub(super) fn with_track<T>(
        &self,
        operation: &Descriptor,
        run: impl FnOnce(u32) -> Result<T>,
    ) -> Result<T> {
        let engine = Endpoint::of(NodeId(operation.node), TaskId(operation.task));
        let track = self.wait(Events::COMPLETION, Duration::MAX, || {
            let mut used = lock(&self.tracks);
            let track = (1..Request::TRACKS).find(|track| !used.contains(&(engine, *track)))?;
            used.push((engine, track));
            Some(track)
        })?;
        let outcome = run(track.into());
        lock(&self.tracks).retain(|used| *used != (engine, track));
        wake::threads(&self.port, Events::COMPLETION);
        outcome
    }
}
