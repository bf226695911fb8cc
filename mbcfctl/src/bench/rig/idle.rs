//! What a daemon with no tasks costs, as `/proc` sees it.

use std::fs;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use mbcf_bench::figure::{Figures, Metric};
use mbcf_lab::Lab;

use crate::procfs;

/// Lets the daemon finish with the task that has just gone.
const SETTLE: Duration = Duration::from_millis(100);
/// Long enough that a single wake-up is far below the target of 1%.
const WATCH: Duration = Duration::from_secs(1);

/// Watches node 1's daemon, which has buffers from sending as well as receiving.
pub fn measure(lab: &Lab) -> Result<Figures> {
    let pid = lab.daemon_pid(1).context("the daemon has died")?;
    sleep(SETTLE);
    let (before, start) = (cpu_time(pid)?, Instant::now());
    sleep(WATCH);
    let used = cpu_time(pid)?.saturating_sub(before);
    Ok(Figures::from([
        (
            Metric::CpuPercent,
            100.0 * used.div_duration_f64(start.elapsed()),
        ),
        (Metric::MemoryMib, daemon_memory(lab, 1, "VmRSS")?),
    ]))
}

/// The scheduler's own count, as clock ticks would miss short wake-ups.
fn cpu_time(pid: u32) -> Result<Duration> {
    let mut total = Duration::ZERO;
    for thread in fs::read_dir(format!("/proc/{pid}/task"))? {
        let path = thread?.path().join("schedstat");
        let text = fs::read_to_string(&path).with_context(|| format!("cannot read {path:?}"))?;
        total += Duration::from_nanos(text.split(' ').next().unwrap_or_default().parse()?);
    }
    Ok(total)
}

/// A line of the status of a node's daemon, such as `VmRSS`, in MiB.
pub fn daemon_memory(lab: &Lab, node: u16, field: &str) -> Result<f64> {
    let pid = lab.daemon_pid(node).context("a daemon has died")?;
    let field = procfs::status(pid, field).context("a daemon has died")?;
    let kib = field.trim_end_matches("kB");
    Ok(kib.trim().parse::<f64>()? / 1024.0)
}
