//! `mbcfctl export`: a region to try operations on.

use std::ffi::OsString;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result};
use mbcf_os::poll;
use mbcf_os::process::Termination;
use mbcf_user::Rights;
use serde::Serialize;

use super::node::Node;
use super::target::{is_handle, private_name};
use super::{parse, units};
use crate::exit::Usage;

/// How often it checks that it has not been evicted. A person hardly notices this delay.
const CLIENT_CHECK: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
#[command(
    after_help = "The region starts as zeros, and goes with its name when this command ends.

Examples:
  mbcfctl export scratch --size 1M &
  mbcfctl export > handle.txt &       # no name: read and write take @handle.txt"
)]
pub struct Args {
    /// The name to publish it under, which gives its key to everyone in the cluster [default: none; print its handle]
    name: Option<OsString>,

    /// Its length
    #[arg(short, long, value_name = "BYTES", default_value = "4096", value_parser = parse::size)]
    size: u64,

    /// Let only your own user and root find the name
    #[arg(long, requires = "name")]
    private: bool,

    /// Refuse all but reads
    #[arg(long)]
    read_only: bool,

    /// Serve it on a direct lane
    #[arg(long)]
    direct: bool,

    /// Print its handle although it has a name
    #[arg(long)]
    keys: bool,
}

#[derive(Serialize)]
struct Exported {
    node: u32,
    task: String,
    bytes: u64,
    name: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    handle: Option<String>,
}

pub fn run(args: Args, node: &Node) -> Result<ExitCode> {
    let name = args.name.as_deref().map(OsStrExt::as_bytes);
    if name.is_some_and(|name| name.starts_with(b"@") || is_handle(name)) {
        let reason = "a name that starts with @ or mbcf: would be taken for a file or a handle; choose another";
        return Err(Usage(reason.into()).into());
    }
    let termination = Termination::new()?;
    let task = node.attach(args.direct)?;
    let rights = if args.read_only {
        Rights::READ
    } else {
        Rights::all()
    };
    let region = task.export_with(args.size.try_into()?, rights)?;
    let name = name.map(|name| {
        if args.private {
            private_name(name)
        } else {
            name.into()
        }
    });
    if let Some(name) = &name {
        let published = task.directory().publish(name.as_slice(), region.handle());
        published.with_context(|| format!("cannot publish {:?}", String::from_utf8_lossy(name)))?;
    }
    let exported = Exported {
        node: task.node().0,
        task: task.id().to_string(),
        bytes: args.size,
        handle: (args.keys || name.is_none()).then(|| region.handle().to_string()),
        name: name.map(|name| String::from_utf8_lossy(&name).into()),
    };
    node.show_line(&exported, || match &exported.handle {
        Some(handle) => format!("{handle}\n"),
        None => format!(
            "{} are published as {:?} by task {} of node {}, until this is interrupted\n",
            units::bytes(args.size),
            exported.name.as_deref().unwrap_or_default(),
            exported.task,
            exported.node
        ),
    })?;
    while poll::wait(&[termination.as_fd()], Some(CLIENT_CHECK)) == 0 {
        task.sleep(Duration::from_micros(1))?;
    }
    task.close()?;
    Ok(ExitCode::SUCCESS)
}
