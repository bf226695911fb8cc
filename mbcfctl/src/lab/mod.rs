//! `mbcfctl lab`: a private cluster for a shell or a command.

pub mod hooks;
pub mod on;

use std::env;
use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use mbcf_lab::{Config, Lab, Link, MAX_NODES};
use nix::sys::signal::Signal::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};

use crate::supervise;

/// How long the command may outlast SIGTERM, which an interactive shell ignores: time to flush its
/// files, and short for one who waits at a terminal.
const GRACE: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub struct Args {
    /// The number of nodes, up to 250
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = parse_count)]
    nodes: u16,

    /// The MTU of each node's interface
    #[arg(long, value_name = "BYTES", default_value_t = 1500)]
    mtu: u32,

    /// The share of frames to drop at random, in each direction
    #[arg(long, value_name = "PERCENT", default_value_t = 0.0)]
    #[arg(allow_negative_numbers = true)]
    loss: f64,

    /// How the daemons reach one another
    #[arg(long, value_enum, default_value_t = Link::Ethernet)]
    link: Link,

    /// Give the daemons a secret, so that every frame is sealed
    #[arg(long)]
    secret: bool,

    /// Add a second network, on the interface e1, for the daemons to fail over to
    #[arg(long)]
    standby: bool,

    /// Turn TCP streams off, so that large payloads go in frames too
    #[arg(long)]
    no_streams: bool,

    /// Write every frame to a pcapng file, for Wireshark. Plain frames hold access keys
    #[arg(long, value_name = "FILE")]
    capture: Option<PathBuf>,

    /// Build the network only, to start daemons by hand
    #[arg(long)]
    no_daemons: bool,

    /// What to run on node 1 [default: your shell]
    #[arg(trailing_var_arg = true)]
    command: Vec<OsString>,
}

pub fn run(args: Args) -> Result<ExitCode> {
    let mbcfctl = env::current_exe().context("cannot find this program; is /proc mounted?")?;
    let mut config = Config::new(mbcfctl)
        .nodes(args.nodes)
        .mtu(args.mtu)
        .loss(args.loss)
        .link(args.link)
        .secret(args.secret)
        .standby(args.standby)
        .streams(!args.no_streams)
        .daemons(!args.no_daemons);
    if let Some(file) = args.capture {
        config = config.capture(file);
    }
    let lab = Lab::start(config)?;

    let mut command = match args.command.first() {
        Some(program) => lab.command(1, program),
        None => {
            print_banner(&lab);
            let shell = env::var_os("SHELL").filter(|shell| !shell.is_empty());
            lab.command(1, shell.unwrap_or_else(|| "/bin/sh".into()))
        }
    };
    command.args(args.command.iter().skip(1));
    // If a signal kills us before we wait, the lab's supervisor cleans up.
    let child = command.spawn().context("cannot start the command")?;
    let status = supervise::wait(child, &[SIGHUP, SIGINT, SIGQUIT, SIGTERM], Some(GRACE))?;
    if let Some(captured) = lab.end()?.filter(|captured| captured.missed > 0) {
        eprintln!(
            "mbcfctl: the capture has {} frames and missed {} that came too fast; \
             send less, or write it to a faster disk",
            captured.frames, captured.missed
        );
    }
    Ok(status)
}

/// The lab checks the range. This only keeps clap from suggesting that any `u16` would do.
fn parse_count(text: &str) -> Result<u16, String> {
    text.parse()
        .map_err(|_| format!("ask for 1 to {MAX_NODES} nodes"))
}

fn print_banner(lab: &Lab) {
    eprintln!(
        "This shell is on node 1 of {} in a private MBCF lab. Logs are in {}.\n\
         `mbcfctl on NODE COMMAND` runs a command on another node; `exit` removes the lab.",
        lab.nodes(),
        lab.directory().display(),
    );
}
