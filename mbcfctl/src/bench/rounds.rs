//! The sides of a comparison take turns, since a machine's speed drifts.

use std::path::PathBuf;

use anyhow::Result;
use mbcf_bench::distance::{Sample, like_with_like, values};

/// What one side gave in each round.
pub type Series<T> = Result<Vec<T>, Gap>;

/// Why a side has no figures.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{note}")]
pub struct Gap {
    pub note: String,
    pub failed: bool,
}

impl Gap {
    /// What is not installed has no figures, but has not failed.
    pub fn absent(note: String) -> Self {
        let failed = false;
        Self { note, failed }
    }
}

impl From<anyhow::Error> for Gap {
    fn from(error: anyhow::Error) -> Self {
        error.downcast().unwrap_or_else(|error| Self {
            note: format!("{error:#}"),
            failed: true,
        })
    }
}

/// Finds a program that this Debian package has.
pub fn installed(program: &str, package: &str) -> Result<PathBuf, Gap> {
    let note = || format!("{program} is not installed (Debian: {package})");
    which::which(program).map_err(|_| Gap::absent(note()))
}

/// A side that fails has no more turns. Only a lab that cannot be made stops the others.
pub fn take_turns<T>(
    rounds: u8,
    sides: usize,
    mut measure: impl FnMut(usize) -> Result<T>,
) -> Result<Vec<Series<T>>> {
    let mut all: Vec<Series<T>> = (0..sides).map(|_| Ok(Vec::new())).collect();
    for side in turns(rounds, sides) {
        let Ok(results) = &mut all[side] else {
            continue;
        };
        match measure(side) {
            Ok(result) => results.push(result),
            Err(error) if error.is::<mbcf_lab::Error>() => return Err(error),
            Err(error) => all[side] = Err(error.into()),
        }
    }
    Ok(all)
}

/// Pairs our values with the peer's from turns in which the cores were equally far apart. If they
/// never were, the rounds are all there is.
pub fn pair(name: &str, ours: Series<Sample>, theirs: Series<Sample>) -> [Series<f64>; 2] {
    if let (Ok(ours), Ok(theirs)) = (&ours, &theirs) {
        let (ours, theirs) = like_with_like(ours, theirs);
        if !ours.is_empty() {
            return [Ok(ours), Ok(theirs)];
        }
        eprintln!("mbcfctl: the cores moved between the turns of {name}; give it more --rounds");
    }
    [ours.map(values), theirs.map(values)]
}

/// Which of `sides` has each turn. Every other round runs backwards, so that a steady drift in the
/// machine's speed favours none.
fn turns(rounds: u8, sides: usize) -> impl Iterator<Item = usize> {
    (0..rounds).flat_map(move |round| {
        (0..sides).map(move |turn| match round % 2 {
            0 => turn,
            _ => sides - 1 - turn,
        })
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_other_round_runs_backwards() {
        assert!(super::turns(3, 3).eq([0, 1, 2, 2, 1, 0, 0, 1, 2]));
    }
}
