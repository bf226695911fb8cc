//! The timed loops. MBCF and its peers go through the same ones.

use std::time::{Duration, Instant};

use anyhow::Result;
use hdrhistogram::Histogram;

use super::figure::{Figures, Metric};

/// A few time slices.
const SHORTEST: Duration = Duration::from_millis(10);
/// It bounds how long one client can keep a server to itself.
pub const LONGEST: Duration = Duration::from_secs(600);

/// A warm-up this many times shorter comes before the timed part.
const WARM_UP: u32 = 4;

/// Parses `--seconds`.
pub fn seconds(text: &str) -> Result<Duration, String> {
    let number = text.parse().ok();
    let duration = number.and_then(|number| Duration::try_from_secs_f64(number).ok());
    let (least, most) = (SHORTEST.as_secs_f64(), LONGEST.as_secs());
    duration
        .filter(|duration| (SHORTEST..=LONGEST).contains(duration))
        .ok_or_else(|| format!("give {least} to {most} seconds"))
}

/// How much of a round trip a latency stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trip {
    Half,
    Whole,
}

/// Times each call of `round_trip`, which is given 1, 2, 3 and so on. Also returns the last.
pub fn latency(
    duration: Duration,
    trip: Trip,
    mut round_trip: impl FnMut(u64) -> Result<()>,
) -> Result<(Figures, u64)> {
    let mut nanos = Histogram::<u64>::new_with_max(LONGEST.as_nanos() as u64, 3)?;
    let mut serial = 0;
    for phase in [duration / WARM_UP, duration] {
        nanos.reset();
        let mut before = Instant::now();
        let end = before + phase;
        while before < end {
            serial += 1;
            round_trip(serial)?;
            let after = Instant::now();
            nanos.saturating_record((after - before).as_nanos() as u64);
            before = after;
        }
    }
    let legs = if trip == Trip::Half { 2.0 } else { 1.0 };
    let micros = |quantile| nanos.value_at_quantile(quantile) as f64 / legs / 1e3;
    let figures = [
        (Metric::MedianUs, micros(0.5)),
        (Metric::P99Us, micros(0.99)),
    ];
    Ok((figures.into(), serial))
}

/// A flow of equal operations. It runs twice: to warm up, and then timed.
pub trait Flow {
    /// Untimed: sets up data that tells this run from the last.
    fn prepare(&mut self) -> Result<()> {
        Ok(())
    }

    /// Starts operation number `index` of this run.
    fn issue(&mut self, index: u64) -> Result<()>;

    /// Waits until the `issued` operations have arrived, and returns how many did.
    fn drain(&mut self, issued: u64) -> Result<u64>;

    /// Untimed: checks what the `issued` operations did.
    fn verify(&mut self, _issued: u64) -> Result<()> {
        Ok(())
    }
}

/// Times a flow of operations of `size` bytes, until the last has arrived.
pub fn throughput(duration: Duration, size: usize, mut flow: impl Flow) -> Result<Figures> {
    // Reading the clock costs as much as a small operation.
    let stride = (64 * 1024 / size as u64).clamp(2, 256).next_power_of_two();
    let mut ops_per_s = 0.0;
    for phase in [duration / WARM_UP, duration] {
        flow.prepare()?;
        let (start, mut issued) = (Instant::now(), 0);
        loop {
            flow.issue(issued)?;
            issued += 1;
            // The count ends up odd, so that even a flow of XORs leaves its mark.
            if issued & (stride - 1) == 1 && start.elapsed() >= phase {
                break;
            }
        }
        let arrived = flow.drain(issued)?;
        ops_per_s = arrived as f64 / start.elapsed().as_secs_f64();
        flow.verify(issued)?;
    }
    Ok(Figures::throughput(ops_per_s, size))
}
