//! Whether the node has room for its users, and would keep its daemon if memory ran out.

use std::env;

use mbcf_daemon::report::{Node, Report, Shortage};

use super::finding::{Check, Finding};
use crate::procfs;

pub fn room(report: &Report) -> Vec<Finding> {
    let check = Check("room");
    let short = |it: &Shortage| {
        check.warn(
            format!(
                "{} of the node's {} {} are in use, and user {} has {}",
                it.used, it.limit, it.resource, it.uid, it.held
            ),
            format!(
                "find that user's programs with `mbcfctl tasks` and end them, or {}",
                it.cure
            ),
        )
    };
    let uncached = |node: &u32| {
        check.warn(
            format!("node {node}'s directory entries have overflowed this node's cache, so lookups ask it and listings lack some"),
            "run doctor there to find their user, or raise this daemon's max-directory-cache",
        )
    };
    let mut findings = Vec::from_iter(report.shortages.iter().map(short));
    findings.extend(report.partly_cached.iter().map(uncached));
    if findings.is_empty() {
        findings.push(check.ok("nothing that users share is running out"));
    }
    findings
}

pub fn memory(node: &Node) -> Finding {
    let check = Check("oom-killer");
    match procfs::value::<i32>(&format!("{}/oom_score_adj", node.pid)) {
        None => check.skip("the daemon's process cannot be seen from here"),
        Some(..=-900) => check.ok("the daemon would be killed last"),
        Some(_) if env::var_os("MBCF_LAB").is_some() => check.skip("a lab cannot protect its daemons"),
        Some(_) => check.warn(
            "tasks' regions count as the daemon's memory, so it would be killed first if memory ran out",
            format!("run `sudo choom -n -999 -p {}`, or start it with mbcfd.service", node.pid),
        ),
    }
}
