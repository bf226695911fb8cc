//! Columns as wide as their contents, with no borders, so that `awk` and `sort` can read them.

use crate::output::harmless;

/// A heading that starts with `>` is that of a column of numbers, which align right.
pub fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let mut lines = vec![headings.map(|heading| heading.trim_start_matches('>').to_owned())];
    lines.extend(rows.into_iter().map(|row| row.map(|cell| harmless(&cell))));
    let widths: [usize; N] = std::array::from_fn(|column| {
        let widths = lines.iter().map(|line| line[column].chars().count());
        widths.max().unwrap_or(0)
    });
    let format = |line: &[String; N]| {
        let cells = (0..N).map(|column| match (&line[column], widths[column]) {
            (cell, width) if headings[column].starts_with('>') => format!("{cell:>width$}"),
            (cell, width) => format!("{cell:width$}"),
        });
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned() + "\n"
    };
    lines.iter().map(format).collect()
}

/// A cell for what may not be known.
pub fn cell(value: Option<impl ToString>) -> String {
    value.map_or_else(|| "-".into(), |value| value.to_string())
}
