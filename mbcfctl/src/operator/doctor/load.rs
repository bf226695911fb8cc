//! Why the programs that run now may be slow: loss, shared cores, and tasks without a lane.

use std::collections::BTreeSet;
use std::fs;

use mbcf_daemon::LinkKind;
use mbcf_daemon::report::Report;
use mbcf_os::process::cpus_of;

use super::finding::{Check, Finding, quoted};
use crate::operator::counters::sum;
use crate::operator::environment::Environment;
use crate::operator::units;

/// From this share of repeated frames on, waiting for them costs more than sending the rest.
const LOSSY: f64 = 0.005;

/// Fewer frames than this say nothing.
const ENOUGH_FRAMES: u64 = 1000;

/// One core can take the frames of this many busy lanes.
const LANES_A_CORE: usize = 8;

pub fn examine(report: &Report) -> Vec<Finding> {
    let mut findings = vec![loss(report), cores(report), fallback(report)];
    let ethernet = Some(&report.node).filter(|node| node.link == LinkKind::Ethernet);
    if let Some(name) = ethernet.and_then(|node| node.interface.as_ref()) {
        let lanes = report.tasks.iter().filter(|task| task.lane != 0).count();
        findings.push(receive_queues(&quoted(name), queues_of_card(name), lanes));
    }
    findings
}

fn loss(report: &Report) -> Finding {
    let check = Check("loss");
    let [sent, repeated] = ["frames_sent", "retransmits"].map(|it| sum(&report.counters, &[it]));
    if sent < ENOUGH_FRAMES {
        return check.skip("too few frames have been sent to tell");
    }
    let share = repeated as f64 / sent as f64;
    let detail = format!(
        "{:.2}% of frames have been sent again since the daemon started",
        share * 100.0
    );
    match share < LOSSY {
        true => check.ok(detail),
        false => check.warn(
            detail,
            "see to whom with `mbcfctl peers`, then look for errors and drops in `ip -s link` at both ends and on the switch",
        ),
    }
}

fn cores(report: &Report) -> Finding {
    let check = Check("cores");
    let tasks = report.tasks.iter().filter(|task| !task.keeper);
    let mut processes: BTreeSet<_> = tasks.clone().map(|task| task.pid).collect();
    let needs_daemon = tasks.clone().any(|task| task.lane == 0);
    processes.extend(needs_daemon.then_some(report.node.pid));
    let cores: BTreeSet<_> = processes.iter().flat_map(|pid| cpus_of(*pid)).collect();
    if cores.is_empty() {
        return check.skip("no task runs that can be seen from here");
    }
    let detail = format!(
        "{} of MBCF{} may run on {}",
        units::count(processes.len(), "user"),
        if needs_daemon {
            ", the daemon among them,"
        } else {
            ""
        },
        units::count(cores.len(), "core")
    );
    match cores.len() < processes.len() {
        false => check.ok(detail),
        true => check.warn(
            detail,
            "start fewer ranks on this node, widen their binding, or give them direct lanes so that the daemon can sleep",
        ),
    }
}

fn fallback(report: &Report) -> Finding {
    let check = Check("fallback");
    let on_daemon = report.tasks.iter().filter(|it| it.lane == 0 && !it.keeper);
    let mut pids: BTreeSet<_> = on_daemon.map(|task| task.pid).collect();
    pids.retain(|pid| Environment::of(*pid).prefers_lane());
    let Some(first) = pids.first() else {
        return check.ok("no task of yours has been refused a direct lane");
    };
    check.warn(
        format!(
            "the daemon serves {} that wanted a direct lane, such as process {first}",
            units::count(pids.len(), "rank")
        ),
        "see the check of direct-lanes; if that passes, the node's 63 lanes were taken",
    )
}

/// 0 for an interface that is not a card.
fn queues_of_card(name: &str) -> usize {
    let list = |folder| fs::read_dir(format!("/sys/class/net/{name}/{folder}"));
    let entries = list("device").and(list("queues")).into_iter().flatten();
    let is_receiving =
        |entry: &fs::DirEntry| entry.file_name().as_encoded_bytes().starts_with(b"rx-");
    entries.flatten().filter(is_receiving).count()
}

/// A card picks a frame's queue by its IP header, and these frames have none.
fn receive_queues(name: &str, queues: usize, lanes: usize) -> Finding {
    let check = Check("queues");
    match (queues, lanes) {
        (0 | 1, _) => check.skip(format!("{name} is not a card with several receive queues")),
        (_, ..=LANES_A_CORE) => check.ok(format!("one of {name}'s {queues} queues takes all frames, which is enough")),
        _ => check.warn(
            format!("one of {name}'s {queues} queues, and so one core, takes the frames of all {lanes} lanes"),
            "keep ranks off the core that has its interrupt, or use link = \"udp\", whose lanes a card tells apart by port",
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_queue_is_too_few_only_for_many_lanes_on_a_card_that_has_more() {
        let warns = |queues, lanes| receive_queues("e0", queues, lanes).cure.is_some();
        assert!(warns(16, 32));
        assert!(!warns(16, 2) && !warns(1, 32) && !warns(0, 32));
    }
}
