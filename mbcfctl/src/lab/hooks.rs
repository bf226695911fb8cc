//! The hidden subcommands through which a lab runs this program again.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};

#[derive(clap::Args)]
pub struct EnterArgs {
    directory: PathBuf,
    node: u16,
    #[arg(required = true, last = true)]
    command: Vec<OsString>,
}

pub fn keep() -> Result<ExitCode> {
    mbcf_lab::hooks::keep()?;
    Ok(ExitCode::SUCCESS)
}

pub fn enter(args: EnterArgs) -> Result<ExitCode> {
    let (program, arguments) = args.command.split_first().context("no command given")?;
    match mbcf_lab::hooks::enter(&args.directory, args.node, program, arguments)? {}
}
