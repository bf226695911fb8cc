//! The outcome of one row, and the table of rows.

use std::fmt;
use std::io::{self, Write};

use mbcf_bench::figure::{Metric, median};
use serde::Serialize;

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
}

/// The value of each round, or the reason why there are none.
pub type Values = Result<Vec<f64>, String>;

impl Verdict {
    /// A row that has one value and no peer.
    pub fn alone(
        name: &str,
        metric: Metric,
        goal: Option<Goal>,
        value: Result<f64, String>,
    ) -> Self {
        let ours = value.map(|value| vec![value]);
        Self::of(name, (metric, None, goal), ours, Ok(Vec::new()))
    }

    /// `goal` is for the ratio to the `peer`, or for the figure itself if there is none.
    pub fn of(
        name: &str,
        (metric, peer, goal): (Metric, Option<&'static str>, Option<Goal>),
        ours: Values,
        theirs: Values,
    ) -> Self {
        let note = ours.as_ref().and(theirs.as_ref()).err().cloned();
        let (ours, theirs) = (ours.unwrap_or_default(), theirs.unwrap_or_default());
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
        }
    }
}

/// Prints rows as they come, or all at the end as JSON.
pub struct Table {
    json: bool,
    pub rows: Vec<Verdict>,
}

impl Table {
    pub fn new(json: bool) -> Self {
        let rows = Vec::new();
        Self { json, rows }
    }

    pub fn add(&mut self, rows: Vec<Verdict>) -> io::Result<()> {
        let mut out = io::stdout();
        if !self.json {
            if self.rows.is_empty() {
                writeln!(out, "{}", heading())?;
            }
            rows.iter().try_for_each(|row| writeln!(out, "{row}"))?;
        }
        self.rows.extend(rows);
        Ok(())
    }

    pub fn finish(&self) -> io::Result<()> {
        match self.json {
            true => writeln!(
                io::stdout(),
                "{}",
                serde_json::to_string_pretty(&self.rows)?
            ),
            false => Ok(()),
        }
    }
}

pub fn heading() -> String {
    line(["Case", "MBCF", "Peer", "", "Ratio", "Range", "Target", ""])
}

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
        f.write_str(&line(
            cells
                .each_ref()
                .map(|cell| cell.as_deref().unwrap_or_default()),
        ))
    }
}
