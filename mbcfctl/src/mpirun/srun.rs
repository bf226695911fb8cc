//! `mbcfctl srun`: Slurm's launcher, with the settings that put either MPI on MBCF.

use std::env;
use std::ffi::{OsStr, OsString};
use std::process::{Command, ExitCode};

use anyhow::Result;

use super::{arguments, settings, start};

/// Where `srun` looks when it has no `--export`, in order. `sbatch --export` sets the second.
const EXPORT_VARIABLES: [&str; 2] = ["SRUN_EXPORT_ENV", "SLURM_EXPORT_ENV"];

#[derive(clap::Args)]
#[command(after_help = "These options come first. Examples:
  mbcfctl srun --mpi=pmix -n 16 ./solver    # Open MPI
  mbcfctl srun --mpi=pmi2 -n 16 ./solver    # MPICH")]
pub struct Args {
    #[command(flatten)]
    options: settings::Options,

    /// End with the ranks' paths, message sizes, waiting and loss
    #[arg(long)]
    report: bool,

    /// The options of srun, such as -n N, then the program and its arguments
    #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
    #[arg(value_name = "ARGUMENT")]
    arguments: Vec<OsString>,
}

pub fn run(mut args: Args) -> Result<ExitCode> {
    let mut variables = args.options.job_variables(args.report)?;
    for (name, item) in args.options.additions()? {
        let list = settings::append(env::var_os(&name), &item);
        variables.insert(name, list);
    }

    let names = variables.keys().cloned().collect::<Vec<_>>().join(",");
    let mut command = Command::new("srun");
    for variable in EXPORT_VARIABLES {
        let list = env::var_os(variable).and_then(|list| exporting(&list, &names));
        command.envs(list.map(|list| (variable, list)));
    }
    arguments::edit_options(&mut args.arguments, &["export"], |list| {
        anyhow::Ok(exporting(list, &names))
    })?;
    command.args(&args.arguments);
    start::start(command, &variables)
}

/// A value for `--export` that passes on `names` besides what `list` does, unless that is all.
fn exporting(list: &OsStr, names: &str) -> Option<OsString> {
    let text = list.to_string_lossy().to_ascii_uppercase();
    match text.as_str() {
        "" | "NONE" | "NIL" => Some(names.into()),
        _ if text.split(',').any(|item| item == "ALL") => None,
        _ => Some(OsString::from_iter([names.as_ref(), ",".as_ref(), list])),
    }
}
