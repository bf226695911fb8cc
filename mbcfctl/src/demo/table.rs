//! The demo's results, for an 80-column terminal.

use std::io::{self, Write};

use anstyle::{AnsiColor, Style};
use mbcf_bench::demo::guest::Outcome;
use mbcf_bench::demo::steps::STEPS;

const PATHS: [&str; 2] = ["Daemon", "Direct lane"];

const NAME: usize = 13;
const RESULT: usize = 39;
const TIME: usize = 13;

const BOLD: Style = Style::new().bold();
const DIM: Style = Style::new().dimmed();
const GOOD: Style = AnsiColor::Green.on_default();
const BAD: Style = AnsiColor::Red.on_default().bold();

/// Takes each step's outcome on each of [`PATHS`], and returns whether all passed.
pub fn print(out: &mut impl Write, paths: &[Vec<Outcome>; 2]) -> io::Result<bool> {
    let [daemon, direct] = PATHS;
    let rule = "─".repeat(NAME + RESULT + 2 * TIME);
    writeln!(
        out,
        "{BOLD}{:NAME$}{:RESULT$}{daemon:>TIME$}{direct:>TIME$}{BOLD:#}\n{DIM}{rule}{DIM:#}",
        "Operation", "Checked result"
    )?;
    let mut failures = Vec::new();
    for (index, (name, _)) in STEPS.iter().enumerate() {
        let outcomes = paths.each_ref().map(|outcomes| &outcomes[index]);
        let result = outcomes.into_iter().flatten().next();
        write!(
            out,
            "{name:NAME$}{:RESULT$}",
            result.map_or("", |shown| &shown.result)
        )?;
        for (outcome, path) in outcomes.into_iter().zip(PATHS) {
            let width = TIME - 2;
            match outcome {
                Ok(shown) => write!(out, "{:>width$} {GOOD}✓{GOOD:#}", time(shown.median_us))?,
                Err(why) => {
                    failures.push(format!("{name} ({path}): {why}"));
                    write!(out, "{BAD}{:>width$} ✗{BAD:#}", "failed")?;
                }
            }
        }
        writeln!(out)?;
    }
    writeln!(out, "{DIM}{rule}{DIM:#}")?;

    let checks = PATHS.len() * STEPS.len();
    if !failures.is_empty() {
        let (count, list) = (failures.len(), failures.join("\n"));
        writeln!(
            out,
            "{BAD}{count} of {checks} checks failed.{BAD:#}\n{list}"
        )?;
        return Ok(false);
    }
    let build = if cfg!(debug_assertions) {
        ", in a slow debug build"
    } else {
        ""
    };
    writeln!(
        out,
        "{GOOD}All {checks} checks passed.{GOOD:#} Times are median round trips{build}.\n\
         Next: `mbcfctl lab` gives you a cluster; `mbcfctl bench compare` races TCP."
    )?;
    Ok(true)
}

fn time(micros: f64) -> String {
    match micros {
        ..1000.0 => format!("{micros:.1} µs"),
        _ => format!("{:.1} ms", micros / 1000.0),
    }
}

#[cfg(test)]
mod tests {
    use mbcf_bench::demo::guest::Shown;

    use super::*;

    #[test]
    fn one_failed_check_fails_the_demo_and_is_explained() {
        let shown = || Shown {
            result: "fine".into(),
            median_us: 1.0,
        };
        let mut paths = [(); 2].map(|()| Vec::from(STEPS.map(|_| Ok(shown()))));
        assert!(print(&mut io::sink(), &paths).unwrap());

        paths[1][0] = Err("found 1, expected 2".into());
        let mut out = Vec::new();
        assert!(!print(&mut out, &paths).unwrap());
        let text = String::from_utf8(out).unwrap();
        assert!(
            text.contains("READ (Direct lane): found 1, expected 2"),
            "{text}"
        );
    }
}
