//! The outcome of one row, and the table of rows.

use std::fmt;
use std::io::{self, Write};

use anyhow::{Result, ensure};
use mbcf_bench::figure::{Metric, median};
use serde::Serialize;

use super::rounds::Series;

#[derive(Clone, Copy, Debug, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Goal {
    AtMost(f64),
    AtLeast(f64),
    Below(f64),
}

impl Goal {
    fn is_met_by(self, value: f64) -> bool {
        match self {
            Self::AtMost(bound) => value <= bound,
            Self::AtLeast(bound) => value >= bound,
            Self::Below(bound) => value < bound,
        }
    }
}

impl fmt::Display for Goal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AtMost(bound) => write!(f, "≤ {bound}"),
            Self::AtLeast(bound) => write!(f, "≥ {bound}"),
            Self::Below(bound) => write!(f, "< {bound}"),
        }
    }
}

#[derive(Serialize)]
pub struct Verdict {
    name: String,
    metric: Metric,
    value: Option<f64>,
    peer: Option<&'static str>,
    peer_value: Option<f64>,
    /// The median of `ratios`, which is not quite `value / peer_value`.
    ratio: Option<f64>,
    /// One for each round.
    ratios: Vec<f64>,
    target: Option<Goal>,
    pub met: Option<bool>,
    /// Why a figure is missing.
    note: Option<String>,
    #[serde(skip)]
    failed: bool,
}

impl Verdict {
    /// A row with no peer, whose `goal` is for the figure itself.
    pub fn alone(name: &str, metric: Metric, goal: Option<Goal>, ours: Series<f64>) -> Self {
        Self::of(name, metric, goal, None, [ours, Ok(Vec::new())])
    }

    /// With a `peer`, the `goal` is for the ratio to it.
    pub fn of(
        name: &str,
        metric: Metric,
        goal: Option<Goal>,
        peer: Option<&'static str>,
        sides: [Series<f64>; 2],
    ) -> Self {
        let mut gaps = sides.iter().filter_map(|side| side.as_ref().err());
        let failed = gaps.clone().any(|gap| gap.failed);
        let note = gaps.next().map(|gap| gap.note.clone());
        let [ours, theirs] = sides.map(Result::unwrap_or_default);
        let ratios: Vec<_> = ours.iter().zip(&theirs).map(|(a, b)| a / b).collect();
        let middle = |values: &[f64]| (!values.is_empty()).then(|| median(values.to_vec()));
        let (value, ratio) = (middle(&ours), middle(&ratios));
        let judged = if peer.is_some() { ratio } else { value };
        Self {
            name: name.to_owned(),
            metric,
            value,
            peer,
            peer_value: middle(&theirs),
            ratio,
            ratios,
            target: goal,
            met: goal.zip(judged).map(|(goal, value)| goal.is_met_by(value)),
            note,
            failed,
        }
    }
}

/// Gathers the rows of each case, and unless they are for JSON, prints them as they come.
pub fn tabulate(
    json: bool,
    cases: impl Iterator<Item = Result<Vec<Verdict>>>,
) -> Result<Vec<Verdict>> {
    let (mut all, mut out) = (Vec::new(), io::stdout());
    for rows in cases {
        for row in rows? {
            if !json {
                if all.is_empty() {
                    writeln!(out, "{}", line(HEADINGS))?;
                }
                writeln!(out, "{row}")?;
            }
            all.push(row);
        }
    }
    Ok(all)
}

pub fn ensure_measured<'a>(rows: impl IntoIterator<Item = &'a Verdict>) -> Result<()> {
    let failed = rows.into_iter().any(|row| row.failed);
    ensure!(
        !failed,
        "not everything could be measured; the rows say why"
    );
    Ok(())
}

const HEADINGS: [&str; 8] = ["Case", "MBCF", "Peer", "", "Ratio", "Range", "Target", ""];

fn line([name, value, peer, peer_value, ratio, range, target, remark]: [&str; 8]) -> String {
    let figures = format!("{name:<26}{value:>14}  {peer:<20}{peer_value:>14}");
    let line = format!("{figures}{ratio:>7}  {range:<13}{target:<8}{remark}");
    line.trim_end().to_owned()
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = |value: Option<f64>| value.map(|value| self.metric.show(value));
        let extreme = |pick: fn(f64, f64) -> f64| self.ratios.iter().copied().reduce(pick);
        let range = extreme(f64::min).zip(extreme(f64::max));
        let met = self.met.map(|met| if met { "met" } else { "MISSED" });
        let cells = [
            Some(self.name.clone()),
            shown(self.value),
            self.peer.map(Into::into),
            shown(self.peer_value),
            self.ratio.map(|ratio| format!("{ratio:.2}")),
            range.map(|(low, high)| format!("{low:.2}–{high:.2}")),
            self.target.map(|goal| goal.to_string()),
            self.note.clone().or(met.map(Into::into)),
        ];
        let cells = cells.map(Option::unwrap_or_default);
        f.write_str(&line(cells.each_ref().map(String::as_str)))
    }
}
