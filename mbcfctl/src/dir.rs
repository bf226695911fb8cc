//! `mbcfctl dir`: shows the directory.

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use mbcf_proto::attach::{DEFAULT_SOCKET, SOCKET_VARIABLE};
use mbcf_user::Options;
use mbcf_user::dir::{Directory, Entry, Name};
use serde_json::{Value, json};

use crate::output::print;
use crate::table::{cell, table};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Option<Command>,

    /// Print entries as JSON
    #[arg(long, global = true)]
    json: bool,

    /// The daemon's socket
    #[arg(long, global = true, env = SOCKET_VARIABLE, default_value = DEFAULT_SOCKET)]
    socket: PathBuf,
}

#[derive(clap::Subcommand)]
enum Command {
    /// List every string, every public ID and this node's other IDs [default]
    List,
    /// Print an entry's contents
    Get {
        #[command(flatten)]
        key: Key,
        /// Wait this long for a string or a public ID to be readable
        #[arg(long, value_name = "SECONDS")]
        wait: Option<u64>,
    },
    /// Show an entry as its own node knows it
    Query(Key),
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
struct Key {
    /// A string key
    string: Option<OsString>,
    /// A 4-byte ID, in decimal or after 0x
    #[arg(long, value_name = "ID", value_parser = parse_id::<u32>)]
    u4: Option<u32>,
    /// An 8-byte ID
    #[arg(long, value_name = "ID", value_parser = parse_id::<u64>)]
    u8: Option<u64>,
}

impl Key {
    fn name(&self) -> Result<Name> {
        Ok(match (&self.string, self.u4, self.u8) {
            (Some(string), ..) => string.as_encoded_bytes().into(),
            (_, Some(id), _) => id.into(),
            (.., Some(id)) => id.into(),
            _ => bail!("give a string key, --u4 ID or --u8 ID"),
        })
    }
}

fn parse_id<T: TryFrom<u64>>(text: &str) -> Result<T, String> {
    let cure = || {
        format!(
            "give a number that fits {} bytes, in decimal or after 0x",
            size_of::<T>()
        )
    };
    let id = mbcf_daemon::text::number(text);
    id.and_then(|id| id.try_into().ok()).ok_or_else(cure)
}

pub fn run(args: &Args) -> Result<ExitCode> {
    let directory = Options::new()
        .socket(&args.socket)
        .direct(false)
        .attach()?
        .directory();
    match args.command.as_ref().unwrap_or(&Command::List) {
        Command::List if args.json => {
            let entries: Value = directory.list()?.iter().map(describe).collect();
            print(format!("{entries:#}\n"))
        }
        Command::List => print(listing(&directory.list()?)),
        Command::Get { key, wait } => print(contents(&directory, &key.name()?, *wait)?),
        Command::Query(key) => {
            let name = key.name()?;
            let entry = directory.remote_query(&name);
            let entry = entry.with_context(|| format!("cannot find {name}"))?;
            match args.json {
                true => print(format!("{:#}\n", describe(&entry))),
                false => print(listing(&[entry])),
            }
        }
    }?;
    Ok(ExitCode::SUCCESS)
}

/// The bytes as they are, unless they are going to a terminal, which could take them as commands.
fn contents(directory: &Directory, name: &Name, wait: Option<u64>) -> Result<Vec<u8>> {
    let bytes = match wait {
        Some(seconds) => directory.wait(name, Duration::from_secs(seconds)),
        None => directory.remote_get(name),
    };
    let bytes = bytes.with_context(|| format!("cannot read {name}"))?;
    Ok(match io::stdout().is_terminal() {
        true => format!("{}\n", bytes.escape_ascii()).into(),
        false => bytes,
    })
}

fn kind(name: &Name) -> &'static str {
    match name {
        Name::U4(_) => "u4",
        Name::U8(_) => "u8",
        Name::Str(_) => "str",
    }
}

fn flags(entry: &Entry) -> Vec<String> {
    entry
        .flags
        .iter_names()
        .map(|(flag, _)| flag.to_lowercase())
        .collect()
}

fn size(entry: &Entry) -> u32 {
    entry.contents.map_or(0, |place| place.len)
}

fn describe(entry: &Entry) -> Value {
    let key = match &entry.name {
        Name::Str(bytes) => String::from_utf8_lossy(bytes).into_owned(),
        id => id.to_string(),
    };
    json!({
        "kind": kind(&entry.name),
        "key": key,
        "node": entry.node.0,
        "task": entry.task.to_string(),
        "flags": flags(entry),
        "bytes": size(entry),
    })
}

fn listing(entries: &[Entry]) -> String {
    let row = |entry: &Entry| {
        [
            kind(&entry.name).into(),
            entry.node.to_string(),
            entry.task.to_string(),
            size(entry).to_string(),
            cell(Some(flags(entry).join(",")).filter(|flags| !flags.is_empty())),
            entry.name.to_string(),
        ]
    };
    let headings = ["KIND", ">NODE", ">TASK", ">BYTES", "FLAGS", "KEY"];
    table(headings, entries.iter().map(row))
}
