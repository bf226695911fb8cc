//! Reaching a daemon.

use anyhow::{Context, Result};
use mbcf_lab::Lab;
use mbcf_user::{Options, Task, admin};

/// Without `--direct`, `MBCF_DIRECT` decides.
pub fn attach(direct: bool) -> mbcf_user::Result<Task> {
    match direct {
        true => Options::new().direct(true).attach(),
        false => Task::attach(),
    }
}

/// One of the counters that `mbcfctl counters` lists.
pub fn counter(name: &str) -> Result<u64> {
    let report: serde_json::Value = admin::report(&Options::new().socket_path())?.parse()?;
    let count = report["counters"][name].as_u64();
    count.with_context(|| format!("the daemon has no counter {name}"))
}

/// A task of the daemon of a lab's node, for a process outside the lab.
pub fn attach_in(lab: &Lab, node: u16) -> Result<Task> {
    let options = Options::new().socket(lab.socket(node)).direct(false);
    Ok(options.attach()?)
}
