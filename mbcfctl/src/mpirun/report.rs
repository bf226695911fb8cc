//! `--report`: a few lines about a job, from the line that each rank's provider prints as it ends.

use std::collections::{BTreeMap, HashMap};

/// The provider's classes of messages, by their longest.
const SIZES: [&str; 6] = [
    "up to 64 B",
    "up to 1 KiB",
    "up to 16 KiB",
    "up to 256 KiB",
    "up to 4 MiB",
    "longer",
];

/// How many of the ranks that were most waited for are named.
const NAMED: usize = 3;

/// A share of repeated frames above this costs more than a clean link's occasional timeout does.
const LOSSY: f64 = 0.001;

/// The variable that has each rank print its line.
pub(super) const REQUEST: &str = "FI_MBCF_REPORT";

/// One rank's `name=value` fields. Any may be missing.
struct Rank<'a>(HashMap<&'a str, &'a str>);

impl<'a> Rank<'a> {
    fn parse(line: &'a str) -> Self {
        let fields = line.split_whitespace();
        Self(fields.filter_map(|field| field.split_once('=')).collect())
    }

    fn text(&self, name: &str) -> &str {
        self.0.get(name).copied().unwrap_or_default()
    }

    fn number(&self, name: &str) -> f64 {
        number(self.text(name))
    }

    fn name(&self) -> String {
        format!("rank {}", self.text("rank").escape_debug())
    }
}

fn number(text: &str) -> f64 {
    text.parse::<u64>().unwrap_or(0) as f64
}

pub(super) fn summarise(lines: &[String]) -> String {
    let ranks: Vec<_> = lines.iter().map(|line| Rank::parse(line)).collect();
    if ranks.is_empty() {
        return "mbcf: no rank made a report; each does in MPI_Finalize, on standard error\n"
            .into();
    }
    let rows = [
        ("Ranks", paths(&ranks)),
        ("Messages", sizes(&ranks)),
        ("Carriers", carriers(&ranks)),
        ("Waiting", waiting(&ranks)),
        ("Waited for", awaited(&ranks)),
        ("Loss", loss(&ranks)),
    ];
    let rows = rows.iter().flat_map(|(heading, text)| {
        let headings = [*heading].into_iter().chain(std::iter::repeat(""));
        (headings.zip(text.lines())).map(|(heading, line)| format!("  {heading:<11} {line}\n"))
    });
    format!("MBCF's report\n{}", rows.collect::<String>())
}

fn total(ranks: &[Rank], name: &str) -> f64 {
    ranks.iter().map(|rank| rank.number(name)).sum()
}

fn paths(ranks: &[Rank]) -> String {
    let direct = ranks
        .iter()
        .filter(|rank| rank.text("path") == "direct")
        .count();
    let others = ranks.len() - direct;
    format!("{direct} on direct lanes, {others} through the daemon")
}

fn sizes(ranks: &[Rank]) -> String {
    const BAR: f64 = 30.0;
    let mut counts = [0.0; SIZES.len()];
    for rank in ranks {
        let given = rank.text("sizes").split(',').map(number);
        counts
            .iter_mut()
            .zip(given)
            .for_each(|(sum, count)| *sum += count);
    }
    let all: f64 = counts.iter().sum();
    if all == 0.0 {
        return "none on MBCF; within one node, MPI uses its own shared memory".into();
    }
    let used = SIZES.iter().zip(counts).filter(|(_, count)| *count > 0.0);
    used.map(|(size, count)| {
        let bar = "#".repeat((BAR * count / all).ceil() as usize);
        format!("{size:<13} {count:>10} {bar}\n")
    })
    .collect()
}

const ASK_THE_DAEMON: &str = "not counted here; `mbcfctl peers` and `mbcfctl counters` show it";

fn any_has(ranks: &[Rank], name: &str) -> bool {
    ranks.iter().any(|rank| rank.0.contains_key(name))
}

fn carriers(ranks: &[Rank]) -> String {
    if !any_has(ranks, "frames") {
        return ASK_THE_DAEMON.into();
    }
    let streamed = any_has(ranks, "stream_bytes").then(|| {
        format!(
            ", and {:.1} MB on streams",
            total(ranks, "stream_bytes") / 1e6
        )
    });
    format!(
        "lanes sent {} frames{}",
        total(ranks, "frames"),
        streamed.unwrap_or_default()
    )
}

fn waiting(ranks: &[Rank]) -> String {
    let seconds = |rank: &Rank| rank.number("waited_us") / 1e6;
    let mut order: Vec<_> = ranks.iter().collect();
    order.sort_by(|a, b| seconds(a).total_cmp(&seconds(b)));
    let [least, most] = [order[0], order[order.len() - 1]]
        .map(|rank| format!("{:.3} s ({})", seconds(rank), rank.name()));
    let mean = total(ranks, "waited_us") / 1e6 / ranks.len() as f64;
    format!("{mean:.3} s a rank, from {least} to {most}")
}

fn awaited(ranks: &[Rank]) -> String {
    let names: HashMap<_, _> = ranks
        .iter()
        .map(|rank| (rank.text("task"), rank.name()))
        .collect();
    let mut times = BTreeMap::<_, f64>::new();
    let entries = ranks
        .iter()
        .flat_map(|rank| rank.text("waited_for").split(','));
    for (task, micros) in entries.filter_map(|entry| entry.rsplit_once(':')) {
        let name = names.get(task).cloned();
        let name = name.unwrap_or_else(|| format!("task {}", task.escape_debug()));
        *times.entry(name).or_default() += number(micros) / 1e6;
    }
    let mut times: Vec<_> = times.into_iter().collect();
    times.sort_by(|a, b| b.1.total_cmp(&a.1));
    let named = times
        .iter()
        .take(NAMED)
        .map(|(name, seconds)| format!("{name} ({seconds:.3} s)"));
    named.collect::<Vec<_>>().join(", ")
}

fn loss(ranks: &[Rank]) -> String {
    if !any_has(ranks, "repeated") {
        return ASK_THE_DAEMON.into();
    }
    let repeated = total(ranks, "repeated");
    let share = repeated / total(ranks, "frames").max(1.0);
    let cure = if share > LOSSY {
        "; run `mbcfctl doctor`"
    } else {
        ""
    };
    format!(
        "lanes repeated {repeated} frames ({:.2}%){cure}",
        100.0 * share
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranks_add_up_and_tasks_are_named_by_rank() {
        let text = summarise(&[
            "rank=0 task=1.a path=direct sizes=3,0,1 waited_us=3000000 waited_for=2.b:2500000 frames=200 repeated=4".into(),
            "rank=1 task=2.b path=daemon sizes=3,0,0,0,0,1 waited_us=1000000 waited_for=1.a:9000 new=1".into(),
        ]);
        let text = text.split_whitespace().collect::<Vec<_>>().join(" ");
        for part in [
            "1 on direct lanes, 1 through the daemon",
            "up to 64 B 6 #",
            "longer 1 #",
            "2.000 s a rank, from 1.000 s (rank 1) to 3.000 s (rank 0)",
            "Waited for rank 1 (2.500 s), rank 0 (0.009 s)",
            "repeated 4 frames (2.00%); run `mbcfctl doctor`",
        ] {
            assert!(text.contains(part), "{part}: {text}");
        }
    }
}
