//! The tests of the directory. The server has registered the entries, and each lookup is checked.

use anyhow::{Result, ensure};
use mbcf_user::dir::Name;

use super::Client;
use crate::daemon::counter;
use crate::figure::{Figures, Metric};
use crate::payload::{check, pattern};
use crate::timing::{Trip, latency};

impl Client<'_> {
    pub(super) fn query_latency(&self) -> Result<Figures> {
        let (directory, owner) = (self.task.directory(), self.server.memory().node());
        let mut next_name = self.names();
        // The daemon's heartbeats count too, and are why this is not quite zero over a long run.
        let before = counter("frames_sent")?;
        let (figures, count) = latency(self.plan.duration, Trip::Whole, |_| {
            ensure!(
                directory.query(next_name())?.node == owner,
                "wrong data: an entry has another owner"
            );
            Ok(())
        })?;
        let frames = (counter("frames_sent")? - before) as f64;
        Ok(figures.with(Metric::FramesPerOp, frames / count as f64))
    }

    pub(super) fn get_latency(&self) -> Result<Figures> {
        let directory = self.task.directory();
        let expected = pattern(self.plan.seed, self.plan.size);
        // The first lookup of an entry finds its owner.
        (0..self.plan.entries)
            .try_for_each(|index| directory.get(self.plan.entry(index)).map(drop))?;
        let mut next_name = self.names();
        let get = |_| check(&directory.get(next_name())?, &expected);
        Ok(latency(self.plan.duration, Trip::Whole, get)?.0)
    }

    /// Picks among all the entries at random, so that no cache line stays warm for long.
    fn names(&self) -> impl FnMut() -> Name {
        let (plan, mut random) = (self.plan, fastrand::Rng::with_seed(self.plan.seed));
        move || plan.entry(random.u32(..plan.entries))
    }
}
