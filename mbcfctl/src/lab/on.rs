//! `mbcfctl on`: run a command on another node of the lab that we are in.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::ExitCode;

use anyhow::{Context, Result};
use mbcf_lab::Layout;

#[derive(clap::Args)]
pub struct Args {
    /// The node, as a number or a host name: 2 or node2
    #[arg(value_parser = parse_node)]
    node: u16,

    /// The program and its arguments, which no shell interprets
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<OsString>,
}

/// Becomes the command, so that its status, signals and terminal need no passing on.
pub fn run(args: Args) -> Result<ExitCode> {
    let (program, arguments) = args.command.split_first().context("no command given")?;
    let mut command = Layout::current()?.command(args.node, program)?;
    Err(command.args(arguments).exec()).context("cannot run the lab's mbcfctl")
}

pub fn parse_node(text: &str) -> Result<u16, &'static str> {
    let number = text.strip_prefix("node").unwrap_or(text);
    number.parse().or(Err("name a node as in `2` or `node2`"))
}
