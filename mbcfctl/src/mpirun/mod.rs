//! `mbcfctl mpirun`: start a stock MPI's launcher with the settings that put it on MBCF.

mod arguments;
pub mod environment;
mod hostfile;
pub mod lab;
mod launcher;
pub mod provider;
mod report;
mod settings;
pub mod srun;
mod start;

use std::env;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::{Command, ExitCode};

use anyhow::Result;

pub use launcher::Launcher;
use launcher::Variables;

#[derive(clap::Args)]
#[command(after_help = "These options come first. Examples:
  mbcfctl lab --nodes 2 -- mbcfctl mpirun -n 2 ./hello
  mbcfctl mpirun --report -n 16 --hostfile hosts ./solver input.dat")]
pub struct Args {
    #[command(flatten)]
    options: settings::Options,

    /// The launcher of Open MPI or MPICH
    #[arg(long, value_name = "PATH", default_value = "mpirun")]
    launcher: PathBuf,

    /// End with the ranks' paths, message sizes, waiting and loss
    #[arg(long)]
    report: bool,

    /// Run over TCP instead, to compare
    #[arg(long, conflicts_with_all = ["direct", "no_direct", "counters", "report"])]
    tcp: bool,

    /// The launcher's own options, such as -n N, then the program and its arguments
    #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
    #[arg(value_name = "ARGUMENT")]
    arguments: Vec<OsString>,
}

pub fn run(mut args: Args) -> Result<ExitCode> {
    hostfile::make_plain(&mut args.arguments)?;
    let launcher = Launcher::identify(&args.launcher)?;
    let mut command = Command::new(&launcher.path);
    lab::prepare(&launcher, &mut command)?;
    let (variables, additions) = match args.tcp {
        true => (settings::tcp(launcher.family), Variables::new()),
        false => mbcf_variables(&args, &launcher)?,
    };

    // Colons part the programs of one job, and Open MPI exports to each of them separately.
    for (index, program) in args.arguments.split_mut(|word| word == ":").enumerate() {
        command.args((index > 0).then_some(":"));
        if index == 0 || launcher.is_open_mpi() {
            command.args(launcher.exports(&variables));
            command.args(launcher.exports(&add(&additions, program)?));
        }
        command.args(program);
    }
    start::start(command, &variables)
}

fn mbcf_variables(args: &Args, launcher: &Launcher) -> Result<(Variables, Variables)> {
    launcher.check_libfabric()?;
    let mut variables = args.options.job_variables(args.report)?;
    match launcher.is_open_mpi() {
        true => Ok((variables, args.options.additions()?)),
        false => {
            // Hydra ends a job only when a rank dies by a signal, so other nodes would wait for ever.
            variables.insert("FI_MBCF_ATTACH_OR_DIE".into(), "1".into());
            // MPICH asks for completion on delivery for the sake of windows, and its sends inherit that.
            variables.insert("FI_MBCF_EARLY_SENDS".into(), "1".into());
            Ok((variables, Variables::new()))
        }
    }
}

/// Adds to the variables that Open MPI's `-x` options export, and returns those that none does.
fn add(additions: &Variables, arguments: &mut [OsString]) -> Result<Variables> {
    let mut others = additions.clone();
    arguments::edit_options(arguments, &["x"], |export| {
        let mut parts = export.as_bytes().splitn(2, |byte| *byte == b'=');
        let name = String::from_utf8_lossy(parts.next().unwrap_or_default());
        others.remove(&*name);
        anyhow::Ok(additions.get(&*name).map(|item| {
            let given = parts.next().map(|value| OsStr::from_bytes(value).into());
            let list = settings::append(given.or_else(|| env::var_os(&*name)), item);
            launcher::assignment(&name, &list)
        }))
    })?;
    for (name, item) in &mut others {
        *item = settings::append(env::var_os(name), item);
    }
    Ok(others)
}
