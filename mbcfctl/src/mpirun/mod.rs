//! `mbcfctl mpirun`: start a stock MPI's launcher with the settings that put it on MBCF.

mod hostfile;
pub mod lab;
mod launcher;
pub mod provider;

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, ExitCode};

use anyhow::{Context, Result};

pub use launcher::Launcher;

#[derive(clap::Args)]
#[command(after_help = "These options come first. Examples:
  mbcfctl lab --nodes 2 -- mbcfctl mpirun -n 2 ./hello
  mbcfctl mpirun --direct -n 16 --hostfile hosts ./solver input.dat")]
pub struct Args {
    /// Give each rank a direct lane
    #[arg(long)]
    direct: bool,

    /// The launcher of Open MPI or MPICH
    #[arg(long, value_name = "PATH", default_value = "mpirun")]
    launcher: PathBuf,

    /// The directory that holds libmbcf_fi.so on every host [default: found beside mbcfctl]
    #[arg(long, value_name = "DIR", env = "MBCF_PROVIDER_DIR")]
    provider_dir: Option<PathBuf>,

    /// Have each endpoint print its counters when it closes
    #[arg(long)]
    counters: bool,

    /// Run over TCP instead, to compare
    #[arg(long, conflicts_with_all = ["direct", "counters"])]
    tcp: bool,

    /// The launcher's own options, such as -n N, then the program and its arguments
    #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
    #[arg(value_name = "ARGUMENT")]
    arguments: Vec<OsString>,
}

/// Becomes the launcher, so that its status, signals and terminal need no passing on.
pub fn run(mut args: Args) -> Result<ExitCode> {
    hostfile::make_plain(&mut args.arguments)?;
    let launcher = Launcher::identify(&args.launcher)?;
    let mut command = Command::new(&launcher.path);
    let in_lab = lab::prepare(&launcher, &mut command)?;
    let settings = match args.tcp {
        true => owned(launcher.tcp_settings()).collect(),
        false => mbcf_settings(&args, &launcher, in_lab)?,
    };
    for (name, value) in settings {
        launcher.export(&mut command, name, &value);
    }
    Err(command.args(&args.arguments).exec())
        .with_context(|| format!("cannot run {:?}", launcher.path))
}

fn mbcf_settings(
    args: &Args,
    launcher: &Launcher,
    in_lab: bool,
) -> Result<Vec<(&'static str, OsString)>> {
    launcher.check_libfabric()?;
    let mut settings: Vec<_> = owned(launcher::MBCF_SETTINGS).collect();
    settings.push((
        "FI_PROVIDER_PATH",
        provider::directory(args.provider_dir.as_deref())?.into(),
    ));
    for (name, chosen) in [
        ("MBCF_DIRECT", args.direct),
        ("FI_MBCF_COUNTERS", args.counters),
    ] {
        let value = chosen
            .then(|| "1".into())
            .or_else(|| std::env::var_os(name));
        settings.extend(value.map(|value| (name, value)));
    }
    // Real hosts are set up alike, but each node of a lab has a socket of its own.
    let socket = std::env::var_os("MBCF_SOCKET").filter(|_| !in_lab);
    settings.extend(socket.map(|socket| ("MBCF_SOCKET", socket)));
    Ok(settings)
}

fn owned(settings: launcher::Settings) -> impl Iterator<Item = (&'static str, OsString)> {
    settings.iter().map(|(name, value)| (*name, value.into()))
}
