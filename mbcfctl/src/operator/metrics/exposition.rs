//! Prometheus's text format.
//!
//! No label names a task or a lane, since those come and go and each would leave a series behind.

use std::collections::BTreeMap;
use std::fmt::Display;

use mbcf_daemon::report::{Peer, PeerState, Report, counter_catalogue};

use crate::output::word;

/// The counters that are kept by reason: how their names start, their metric, and its help.
const FAMILIES: [(&str, &str, &str); 4] = [
    (
        "dropped_",
        "dropped_total",
        "Frames and replies that were read and dropped.",
    ),
    (
        "malformed_",
        "malformed_frames_total",
        "Frames that could not be read.",
    ),
    (
        "refused_",
        "refused_commands_total",
        "Commands that this node refused.",
    ),
    (
        "failed_",
        "failed_operations_total",
        "Operations of this node's tasks that failed.",
    ),
];

/// `None` stands for a daemon that cannot be reached.
pub fn render(report: Option<&Report>) -> String {
    let mut out = Exposition::default();
    out.single(
        "up",
        "Whether the daemon answers.",
        u8::from(report.is_some()),
    );
    if let Some(report) = report {
        out.node(report);
        out.counters(report);
        out.peers(report);
    }
    out.0
}

#[derive(Default)]
struct Exposition(String);

impl Exposition {
    /// A metric is a counter if its name ends in `_total`, and a gauge otherwise.
    fn family(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, impl Display)>,
    ) {
        let kind = if name.ends_with("_total") {
            "counter"
        } else {
            "gauge"
        };
        self.0 += &format!("# HELP mbcf_{name} {help}\n# TYPE mbcf_{name} {kind}\n");
        for (labels, value) in samples {
            self.0 += &format!("mbcf_{name}{labels} {value}\n");
        }
    }

    fn single(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, help, [(String::new(), value)]);
    }

    fn node(&mut self, Report { node, tasks, .. }: &Report) {
        let info = labels(&[
            ("node", &node.node),
            ("cluster", &node.cluster),
            ("link", &word(node.link)),
            ("version", &node.version),
        ]);
        self.family("info", "The node and its daemon.", [(info, 1)]);
        self.single(
            "uptime_seconds",
            "The time since the daemon started.",
            node.uptime_seconds,
        );
        let count = |direct| {
            tasks
                .iter()
                .filter(|task| (task.lane != 0) == direct)
                .count()
        };
        let paths = [("daemon", false), ("direct", true)];
        let paths = paths.map(|(path, direct)| (labels(&[("path", &path)]), count(direct)));
        self.family("tasks", "Tasks that are attached.", paths);
        let bytes = tasks.iter().map(|task| task.exported_bytes as f64);
        self.single(
            "exported_bytes",
            "The size of all their regions.",
            bytes.fold(0.0, |sum, more| sum + more),
        );
    }

    fn counters(&mut self, report: &Report) {
        for (name, meaning) in counter_catalogue() {
            let is_plain = !FAMILIES.iter().any(|(prefix, ..)| name.starts_with(prefix));
            // A metric's name ends with its unit.
            let metric = match name.split_once('_') {
                Some((unit @ ("bytes" | "frames"), way)) => format!("{way}_{unit}_total"),
                _ => format!("{name}_total"),
            };
            if let Some(count) = report.counters.get(&name).filter(|_| is_plain) {
                self.single(&metric, &meaning, count);
            }
        }
        for (prefix, metric, help) in FAMILIES {
            let samples = report.counters.iter().filter_map(|(name, count)| {
                Some((labels(&[("reason", &name.strip_prefix(prefix)?)]), count))
            });
            self.family(metric, help, samples);
        }
    }

    fn peers(&mut self, report: &Report) {
        let mut nodes = BTreeMap::<_, Vec<_>>::new();
        for peer in report
            .peers
            .iter()
            .filter(|peer| peer.node != report.node.node)
        {
            nodes.entry(peer.node).or_default().push(peer);
        }
        let mut gauge = |name, help, of: fn(&Peer) -> Option<f64>, worst: fn(f64, f64) -> f64| {
            let samples = nodes.iter().filter_map(|(node, channels)| {
                let value = channels.iter().copied().filter_map(of).reduce(worst)?;
                Some((labels(&[("peer", node)]), value))
            });
            self.family(name, help, samples);
        };
        gauge(
            "peer_up",
            "Whether another node's announcements are heard.",
            |peer| Some((peer.state != PeerState::Silent).into()),
            f64::min,
        );
        gauge(
            "peer_round_trip_seconds",
            "The longest smoothed round trip of the channels to a node.",
            |peer| peer.round_trip_us.map(|time| time / 1e6),
            f64::max,
        );
        gauge(
            "peer_frame_size_bytes",
            "The smallest frame size of the channels to a node.",
            |peer| peer.frame_size.map(f64::from),
            f64::min,
        );
        gauge(
            "peer_window_frames",
            "The smallest congestion window of the channels to a node.",
            |peer| peer.window.map(f64::from),
            f64::min,
        );
    }
}

fn labels(pairs: &[(&str, &dyn Display)]) -> String {
    let pair = |(name, value): &(&str, &dyn Display)| {
        let value = value.to_string().replace('\\', r"\\");
        format!(
            "{name}=\"{}\"",
            value.replace('"', "\\\"").replace('\n', r"\n")
        )
    };
    format!(
        "{{{}}}",
        pairs.iter().map(pair).collect::<Vec<_>>().join(",")
    )
}
