//! `--only`: choosing cases by name.

use anyhow::{Result, ensure};

/// The cases that a filter names in full, or else in part. With no filter, all of them.
pub fn select<C>(
    mut cases: Vec<C>,
    name_of: fn(&C) -> &String,
    filters: &[String],
    subcommand: &str,
) -> Result<Vec<C>> {
    let names: Vec<_> = cases.iter().map(name_of).cloned().collect();
    let picks = |filter: &String, name: &String| match names.contains(filter) {
        true => name == filter,
        false => name.contains(filter),
    };
    for filter in filters {
        ensure!(
            names.iter().any(|name| picks(filter, name)),
            "no case matches {filter:?}; `mbcfctl bench {subcommand} --list` names them"
        );
    }
    cases.retain(|case| filters.is_empty() || filters.iter().any(|it| picks(it, name_of(case))));
    Ok(cases)
}
