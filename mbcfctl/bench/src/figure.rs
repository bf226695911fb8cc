//! What a measurement gives.

use std::collections::BTreeMap;
use std::fmt;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

/// A quantity, named as in JSON.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Metric {
    MedianUs,
    P99Us,
    OpsPerS,
    MbPerS,
    FramesPerOp,
    CpuPercent,
    MemoryMib,
    Milliseconds,
    Seconds,
    Instructions,
}

impl Metric {
    /// The value with its unit.
    pub fn show(self, value: f64) -> String {
        match self {
            Self::MedianUs => format!("{value:.2} µs"),
            Self::P99Us => format!("p99 {value:.2} µs"),
            Self::OpsPerS if value >= 1e5 => format!("{:.2} Mop/s", value / 1e6),
            Self::OpsPerS => format!("{value:.0} op/s"),
            Self::MbPerS if value >= 100.0 => format!("{value:.0} MB/s"),
            Self::MbPerS => format!("{value:.2} MB/s"),
            Self::FramesPerOp => format!("{value:.4} frames"),
            Self::CpuPercent => format!("{value:.3}% CPU"),
            Self::Milliseconds => format!("{value:.1} ms"),
            Self::Seconds => format!("{value:.2} s"),
            Self::Instructions => format!("{value:.0} instr."),
            Self::MemoryMib => format!("{value:.1} MiB"),
        }
    }
}

/// The values from one run.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Figures(BTreeMap<Metric, f64>);

impl Figures {
    pub fn throughput(ops_per_s: f64, size: usize) -> Self {
        let mb_per_s = ops_per_s * size as f64 / 1e6;
        [(Metric::OpsPerS, ops_per_s), (Metric::MbPerS, mb_per_s)].into()
    }

    pub fn with(mut self, metric: Metric, value: f64) -> Self {
        self.0.insert(metric, value);
        self
    }

    pub fn get(&self, metric: Metric) -> Result<f64> {
        let value = self.0.get(&metric).copied();
        value.with_context(|| format!("the measurement gave no {metric:?}"))
    }
}

impl<const N: usize> From<[(Metric, f64); N]> for Figures {
    fn from(values: [(Metric, f64); N]) -> Self {
        Self(values.into())
    }
}

impl fmt::Display for Figures {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = self.0.iter().map(|(metric, value)| metric.show(*value));
        f.write_str(&shown.collect::<Vec<_>>().join(", "))
    }
}

/// # Panics
///
/// If there are no values.
pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}

/// Such as 8, 64K or 1M, for a power of two.
pub fn size_label(size: usize) -> String {
    match size.ilog2() {
        20.. => format!("{}M", size >> 20),
        10.. => format!("{}K", size >> 10),
        _ => size.to_string(),
    }
}
