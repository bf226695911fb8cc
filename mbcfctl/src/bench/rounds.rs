//! The order in which the sides of a comparison take turns.

/// Which of `sides` has each turn. Every other round runs backwards, so that a steady drift in the
/// machine's speed favours none.
pub fn turns(rounds: u8, sides: usize) -> impl Iterator<Item = usize> {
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
