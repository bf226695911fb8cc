//! What a step of the demo works with, and what it shows.

use std::time::Duration;

use anyhow::Result;
use mbcf_user::{Handle, PBox, Task};
use serde::{Deserialize, Serialize};

use super::host::Offer;
use crate::figure::Metric;
use crate::timing::{Trip, latency};

/// How long each step is repeated to time it. All thirty then take under a second.
const TIMING: Duration = Duration::from_millis(20);

/// What a step showed, or why it failed.
pub type Outcome = Result<Shown, String>;

#[derive(Serialize, Deserialize)]
pub struct Shown {
    /// Made from the values that really came back.
    pub result: String,
    pub median_us: f64,
}

pub struct Guest<'a> {
    pub task: &'a Task,
    pub second: Offer,
    pub third: Offer,
    /// Zeroed memory on node 2 that no other step uses.
    pub at: Handle,
    /// The same on node 3.
    pub at_third: Handle,
}

impl Guest<'_> {
    /// Ends a step whose result has been checked, by timing `once`.
    pub fn time(&self, result: String, mut once: impl FnMut() -> Result<()>) -> Result<Shown> {
        let (figures, _) = latency(TIMING, Trip::Whole, |_| once())?;
        let median_us = figures.get(Metric::MedianUs)?;
        Ok(Shown { result, median_us })
    }

    /// The same, for one operation.
    pub fn time_call(&self, result: String, pbox: &PBox<'_>) -> Result<Shown> {
        self.time(result, || Ok(self.task.call(pbox).map(drop)?))
    }

    pub fn bytes(&self, at: Handle, len: usize) -> Result<Vec<u8>> {
        Ok(self.task.call(&PBox::read(at, len))?.data().to_vec())
    }

    pub fn text(&self, at: Handle, len: usize) -> Result<String> {
        Ok(String::from_utf8_lossy(&self.bytes(at, len)?).into_owned())
    }

    pub fn word(&self, at: Handle) -> Result<u64> {
        Ok(self.task.call(&PBox::read(at, 8))?.value())
    }
}
