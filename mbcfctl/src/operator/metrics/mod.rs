//! `mbcfctl metrics`: the node's report, for Prometheus.

mod exposition;
mod server;

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};

use super::node::Node;
use crate::exit::Usage;
use crate::output::print;

#[derive(clap::Args)]
#[command(
    after_help = "Nothing listens on the network without --listen. With --output or --listen, a daemon that
cannot be reached gives mbcf_up 0.

Examples:
  mbcfctl metrics
  mbcfctl metrics --output /var/lib/prometheus/node-exporter/mbcf.prom
  mbcfctl metrics --listen 127.0.0.1:9666"
)]
pub struct Args {
    /// Serve /metrics over HTTP, with no authentication, until interrupted
    #[arg(long, value_name = "ADDRESS:PORT", conflicts_with = "output")]
    listen: Option<SocketAddr>,

    /// Replace this file in one step, for the node exporter's textfile collector
    #[arg(long, value_name = "FILE")]
    output: Option<PathBuf>,

    /// The daemon's socket [default: $MBCF_SOCKET, or else /run/mbcf/mbcfd.sock]
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
}

pub fn run(args: Args, mut node: Node) -> Result<ExitCode> {
    if node.json {
        return Err(
            Usage("metrics have no JSON form; use `mbcfctl counters --json`".into()).into(),
        );
    }
    node.socket = args.socket.or(node.socket);
    if let Some(address) = args.listen {
        return server::serve(address, || exposition::render(node.report().ok().as_ref()));
    }
    let report = node.report();
    let text = exposition::render(report.as_ref().ok());
    match &args.output {
        Some(path) => replace(path, &text).with_context(|| format!("cannot write {path:?}"))?,
        None if report.is_ok() => _ = print(text)?,
        None => {}
    }
    report.map(|_| ExitCode::SUCCESS)
}

/// A reader gets the old file or the new. What is not a plain file is written through instead.
fn replace(path: &Path, text: &str) -> std::io::Result<()> {
    if fs::symlink_metadata(path).is_ok_and(|file| !file.is_file()) {
        return fs::write(path, text);
    }
    let mut draft = path.as_os_str().to_owned();
    draft.push(format!(".{:x}.tmp", mbcf_os::process::random_u64()));
    let replaced = fs::write(&draft, text).and_then(|()| fs::rename(&draft, path));
    replaced.inspect_err(|_| _ = fs::remove_file(&draft))
}
