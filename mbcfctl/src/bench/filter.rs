//! The options that choose cases by name, and the form of the output.

use anyhow::{Result, ensure};

#[derive(clap::Args)]
pub struct Filter {
    /// Run only the case of this name, or else those whose names contain it; may be repeated
    #[arg(long, value_name = "FILTER", value_delimiter = ',')]
    pub only: Vec<String>,

    /// Print the names of the cases, and run nothing
    #[arg(long, conflicts_with = "json")]
    pub list: bool,

    /// Print the rows as a JSON array
    #[arg(long)]
    pub json: bool,
}

impl Filter {
    /// The cases that `--only` names in full, or else in part. Without it, all of them.
    pub fn select<C>(
        &self,
        mut cases: Vec<C>,
        name_of: fn(&C) -> &String,
        subcommand: &str,
    ) -> Result<Vec<C>> {
        let names: Vec<_> = cases.iter().map(name_of).cloned().collect();
        let picks = |filter: &String, name: &String| match names.contains(filter) {
            true => name == filter,
            false => name.contains(filter),
        };
        let only = &self.only;
        for filter in only {
            ensure!(
                names.iter().any(|name| picks(filter, name)),
                "no case matches {filter:?}; `mbcfctl bench {subcommand} --list` names them"
            );
        }
        cases.retain(|case| only.is_empty() || only.iter().any(|it| picks(it, name_of(case))));
        Ok(cases)
    }
}
