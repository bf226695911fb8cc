//! Whether frames are sealed, and with the same secret everywhere.

use mbcf_daemon::report::{Mismatch, Report, Stranger};

use super::finding::{Check, Finding};

const SECRET: Check = Check("secret");

pub fn examine(report: &Report) -> Finding {
    let describe = |it: &Stranger| {
        let node = it.node.filter(|_| it.mismatch == Mismatch::Secret)?;
        Some(match &it.secret {
            Some(id) => format!("node {node} at {} has the secret {id}", it.address),
            None => format!("node {node} at {} has no secret", it.address),
        })
    };
    let others = Vec::from_iter(report.strangers.iter().filter_map(describe)).join(", ");
    let is_exposed = report
        .node
        .ip()
        .is_some_and(|ip| !ip.to_canonical().is_loopback());
    match (report.node.secrets.as_slice(), others.is_empty()) {
        ([], false) => SECRET.fail(
            format!("this node has no secret, but {others}"),
            "copy that node's secret file here, set secret-file, and restart mbcfd",
        ),
        (ours, false) => SECRET.fail(
            format!("this node takes only {}, but {others}", ours.join(" and ")),
            "give every node the same secret file; then reload mbcfd, or restart it where it had none",
        ),
        ([], true) if is_exposed => SECRET.warn(
            "there is none, so whoever can reach the UDP port can send commands",
            "make one with `mbcfctl keygen FILE`, copy it to every node, and set secret-file",
        ),
        ([], true) => SECRET.skip("there is none, so the network is trusted"),
        ([only], true) => SECRET.ok(format!("{only} seals every frame")),
        ([first, rest @ ..], true) => SECRET.warn(
            format!("{first} seals every frame, but {} is accepted too", rest.join(" and ")),
            "once every node seals with the new one, remove the others from the file and reload mbcfd",
        ),
    }
}
